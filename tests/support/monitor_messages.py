from beamlock import Telemetry


def telemetry(user=7, **changes):
    fields = {"cfo": 0.125, "cfo_hz": 1953.0, "training_cfo": 0.12, "doa_deg": 61.5}
    fields |= {"spread_deg": 5.0, "snr_db": 10.0, "sinr_db": 21.0, "evm": 0.1, "crc_ok": True}
    return Telemetry(user=user, sample=0, **fields | changes)
