import os
import subprocess
import sys

import numpy as np
import pytest

from beamlock.simd.columns import column_means, join_columns, normalized, product, split_columns
from beamlock.simd.fft import _odd_step, fft, inverse_fft, slot_of, twiddle_factors
from beamlock.simd.lanes import IS_WIDE, conj
from beamlock.simd.maths import fill_rotation, gather_rows, lower_median, mix_rows, project_rows
from beamlock.simd.memory import complex_lanes
from support.signals import from_lanes, noise, to_lanes
from support.twins import twin_of


@twin_of(fft, inverse_fft, _odd_step)
@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 8, 16, 32, 48, 64, 512, 768, 1920, 3968, 4096])
def test_the_fft_matches_numpy_in_every_lane(size):
    values = noise(size, size, 16)
    lanes = to_lanes(values)
    fft(lanes, twiddle_factors(size))
    spectrum = from_lanes(lanes)[slot_of(size)]
    np.testing.assert_allclose(spectrum, np.fft.fft(values, axis=0), atol=1e-5 * size**0.5)
    inverse_fft(lanes, twiddle_factors(size))
    np.testing.assert_allclose(from_lanes(lanes) / size, values, atol=1e-5)


@twin_of(gather_rows)
@pytest.mark.parametrize("columns", [1, 7, 8, 13, 32])
@pytest.mark.parametrize("count", [1, 5, 16])
def test_rows_are_gathered_into_lanes(columns, count):
    matrix = noise(1, 2 + 3 * count, columns)
    out = complex_lanes(columns)
    gather_rows(matrix, 2, 3, count, out)
    rows = 2 + 3 * np.minimum(np.arange(16), count - 1)
    np.testing.assert_array_equal(from_lanes(out), matrix[rows].T)


@twin_of(split_columns, join_columns)
@pytest.mark.parametrize("columns", [3, 16, 37])
def test_columns_go_into_lanes_and_back(columns):
    matrix = noise(2, 5, columns)
    lanes, back = complex_lanes(-(-columns // 16), 5), np.empty_like(matrix)
    split_columns(matrix, lanes)
    wide = np.hstack(from_lanes(lanes))
    np.testing.assert_array_equal(wide, np.pad(matrix, ((0, 0), (0, -columns % 16))))
    join_columns(lanes, back)
    np.testing.assert_array_equal(back, matrix)


@twin_of(column_means)
def test_column_means_match_the_formula():
    matrix = noise(3, 64, 21) + np.complex64(0.3)
    means, ratios, typical, largest = column_means(matrix)
    np.testing.assert_allclose(means, matrix.mean(axis=0), atol=1e-6)
    expected = np.abs(matrix.sum(axis=0)) ** 2 / np.sum(np.abs(matrix) ** 2, axis=0)
    np.testing.assert_allclose(ratios, expected, rtol=1e-4)
    assert (typical, largest) == pytest.approx((expected.mean(), expected.max()), rel=1e-4)


@twin_of(product)
@pytest.mark.parametrize("columns", [3, 16, 37])
def test_the_product_matches_numpy(columns):
    left, right = noise(4, 5, 7), noise(5, 7, columns)
    np.testing.assert_allclose(product(left, right), left @ right, atol=1e-5)


@twin_of(project_rows)
def test_a_projection_matches_numpy():
    matrix, rows, out = noise(7, 9, 6), noise(8, 9, 16), complex_lanes(4)
    project_rows(matrix, 4, to_lanes(rows), out)
    np.testing.assert_allclose(from_lanes(out), matrix[:, :4].conj().T @ rows, atol=1e-5)


@twin_of(mix_rows)
@pytest.mark.parametrize("count", [1, 6, 9])
def test_a_mixture_matches_numpy(count):
    matrix, rows, out = noise(9, count, 5), noise(10, 5, 16), complex_lanes(count)
    mix_rows(matrix, to_lanes(rows), out)
    np.testing.assert_allclose(from_lanes(out), matrix @ rows, atol=1e-5)


@twin_of(lower_median)
def test_the_lower_median_reads_only_the_first_values():
    assert lower_median(np.float32([4, 1, 3, 2, 0, 0]), 4) == 2
    values = np.abs(noise(11, 40))
    assert lower_median(values.copy(), 30) == np.quantile(values[:30], 0.5, method="lower")


@twin_of(normalized)
def test_normalizing_takes_off_only_plain_means():
    matrix = noise(6, 64, 3) * np.float32(1e4)
    matrix[:, 1] += 3e4
    out, scale, means = normalized(matrix, 20.0)
    assert scale == pytest.approx(np.mean(np.abs(matrix) ** 2) ** -0.5, rel=1e-5)
    np.testing.assert_allclose(means, [0, scale * matrix[:, 1].mean(), 0], rtol=1e-5)
    np.testing.assert_allclose(out, scale * matrix - means, atol=1e-6)


@twin_of(fill_rotation)
def test_a_rotation_has_zero_phase_at_the_centre():
    rotation = np.empty(64, np.complex64)
    fill_rotation(rotation, -2.3)
    expected = np.exp(-2j * np.pi * 2.3 * (np.arange(64) - 31.5) / 64)
    np.testing.assert_allclose(rotation, expected, atol=3e-6)


def test_lane_operations_refuse_to_run_outside_a_kernel():
    with pytest.raises(TypeError, match="only inside a kernel"):
        conj(1j)


def test_kernels_shaped_for_the_other_register_width_agree_too():
    # In LLVM the last word on a feature counts, so the wide shapes run on any processor.
    features = "" if IS_WIDE else "+avx512f,-avx512f"
    script = f"""
import pytest
from beamlock.simd.lanes import IS_WIDE
assert IS_WIDE is not {IS_WIDE}
raise SystemExit(pytest.main([{__file__!r}, "-k", "not other_register_width"]))
"""
    settings = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    done = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
