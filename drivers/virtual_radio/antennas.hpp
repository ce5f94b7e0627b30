// What a device's antennas hear: a capture, other radios and noise, through gains and a converter.
#pragma once

#include <cstring>
#include <memory>
#include <random>

#include "air.hpp"
#include "options.hpp"

struct Hearing {
    std::vector<size_t> channels;
    std::vector<Sample> gains;  // for each of them
    bool integers;
    float fullScale;
    double rate, hertz;
    int64_t epoch;        // the tick at which the capture begins
    double fraction = 0;  // how long after its tick each sample is taken
};

class Antennas {
public:
    size_t count;

    Antennas(const Options &options, size_t mostChannels, uint64_t seed)
        : first(options.number("first_channel", 0)), random(seed) {
        if (options.has("capture"))
            capture = std::make_unique<Capture>(options.text("capture"), options.number("loop", 1));
        if (options.has("air")) air = std::make_unique<Air>(options.text("air"));
        const size_t usual = capture ? capture->channels - first : mostChannels == 2 ? 2 : 1;
        count = options.number("channels", std::min(usual, mostChannels));
        all = capture ? capture->channels : first + count;
        if (count > mostChannels) throw std::invalid_argument("this radio has fewer channels");
        if (count < 1 || first + count > all)
            throw std::invalid_argument("first_channel and channels lie outside the capture");
        if (!capture || options.has("noise_dbfs")) makeNoise(options.number("noise_dbfs", -40));
    }

    void deliver(const Hearing &how, void *const *buffers, int64_t tick, int64_t instants) {
        if (air) air->follow(tick - REACH);
        // In blocks that stay in the cache while each channel is picked out of them.
        const int64_t block = std::max<int64_t>(64, 4096 / all);
        for (int64_t done = 0; done < instants; done += block) {
            const int64_t part = std::min(block, instants - done);
            if (!copy(how, buffers, done, tick + done, part))
                compute(how, buffers, done, tick + done, part);
        }
    }

private:
    static constexpr int REACH = 16;  // of the interpolator, to each side

    // The quick way, when a 16-bit capture passes unchanged.
    bool copy(const Hearing &how, void *const *buffers, int64_t done, int64_t tick, int64_t part) {
        const auto unity = [](Sample gain) { return gain == Sample(1); };
        if (!capture || air || !noise.empty() || !how.integers || how.fullScale != 32768 ||
            how.fraction != 0 || !std::all_of(how.gains.begin(), how.gains.end(), unity))
            return false;
        const uint32_t *words = capture->words(tick - how.epoch, part);
        for (size_t i = 0; words && i < how.channels.size(); i++) {
            const uint32_t *from = words + first + how.channels[i];
            uint32_t *to = static_cast<uint32_t *>(buffers[i]) + done;
            if (all == 2) for (int64_t n = 0; n < part; n++) to[n] = from[2 * n];  // vectorized
            else for (int64_t n = 0; n < part; n++) to[n] = from[n * all];
        }
        return words;
    }

    void compute(const Hearing &how, void *const *buffers, int64_t done, int64_t tick,
                 int64_t part) {
        const int reach = how.fraction != 0 ? REACH : 0;
        heard.assign((part + 2 * reach) * all, 0);
        if (capture) capture->addTo(heard.data(), tick - reach - how.epoch, part + 2 * reach);
        if (air) air->addTo(heard.data(), tick - reach, part + 2 * reach, all, how.rate, how.hertz);
        row.resize(part);
        for (size_t i = 0; i < how.channels.size(); i++) {
            const Sample *from = &heard[reach * all + first + how.channels[i]];
            if (reach) interpolate(from, how.fraction);
            else for (int64_t n = 0; n < part; n++) row[n] = from[n * all];
            const Sample gain = how.gains[i];
            if (!noise.empty()) {
                // Drawing fresh noise would be too slow; a stretch of a table will do.
                const Sample *hiss = &noise[random() % (noise.size() - part)];
                for (int64_t n = 0; n < part; n++) row[n] += hiss[n];
            }
            for (Sample &sample : row) sample *= gain;
            if (how.integers) quantize(how.fullScale, static_cast<int16_t *>(buffers[i]) + 2 * done);
            else std::copy(row.begin(), row.end(), static_cast<Sample *>(buffers[i]) + done);
        }
    }

    // A sinc under a Hann window.
    void interpolate(const Sample *from, double fraction) {
        std::fill(row.begin(), row.end(), 0);
        for (int k = 1 - REACH; k <= REACH; k++) {
            const double x = M_PI * (k - fraction);
            const float tap = std::sin(x) / x * (0.5 + 0.5 * std::cos(x / REACH));
            const Sample *shifted = from + k * int64_t(all);
            for (size_t n = 0; n < row.size(); n++) row[n] += tap * shifted[n * all];
        }
    }

    void quantize(float top, int16_t *out) const {
        const float *values = reinterpret_cast<const float *>(row.data());
        for (size_t i = 0; i < 2 * row.size(); i++) {
            const float level = std::min(std::max(top * values[i], -top), top - 1);
            out[i] = int32_t(level + std::copysign(0.5f, level));
        }
    }

    void makeNoise(double levelDbfs) {
        std::normal_distribution<float> normal(0, std::pow(10, levelDbfs / 20) / std::sqrt(2));
        noise.resize(1 << 18);
        for (Sample &sample : noise) sample = {normal(random), normal(random)};
    }

    const size_t first;
    size_t all;
    std::mt19937_64 random;
    std::unique_ptr<Capture> capture;
    std::unique_ptr<Air> air;
    std::vector<Sample> noise, heard, row;
};
