// A SigMF recording, cf32_le or ci16_le, that the virtual antennas hear.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <complex>
#include <cstdint>
#include <fstream>
#include <iterator>
#include <stdexcept>
#include <string>
#include <vector>

using Sample = std::complex<float>;

class Capture {
public:
    size_t channels;

    Capture(std::string path, bool loop) : loop(loop) {
        path = path.substr(0, path.rfind(".sigmf-"));
        std::ifstream file(path + ".sigmf-meta");
        const std::string meta(std::istreambuf_iterator<char>(file), {});
        std::ifstream data(path + ".sigmf-data", std::ios::binary | std::ios::ate);
        if (!file || !data) throw std::runtime_error("cannot read the recording " + path);
        const std::string datatype = field(meta, "core:datatype", "");
        integers = datatype == "ci16_le";
        if (!integers && datatype != "cf32_le")
            throw std::runtime_error("the capture must be cf32_le or ci16_le, not " + datatype);
        channels = std::stoul(field(meta, "core:num_channels", "1"));
        instantBytes = channels * (integers ? 4 : 8);
        instants = instantBytes ? int64_t(data.tellg()) / instantBytes : 0;
        if (instants == 0) throw std::runtime_error("the recording " + path + " is empty");
        const int descriptor = open((path + ".sigmf-data").c_str(), O_RDONLY | O_CLOEXEC);
        bytes = mmap(nullptr, instants * instantBytes, PROT_READ, MAP_PRIVATE, descriptor, 0);
        close(descriptor);
        if (bytes == MAP_FAILED) throw std::runtime_error("cannot map the recording " + path);
    }
    Capture(const Capture &) = delete;
    ~Capture() { munmap(bytes, instants * instantBytes); }

    // These instants as they are stored, if they are 16-bit and lie in one piece.
    const uint32_t *words(int64_t position, int64_t count) const {
        if (loop) position %= instants;
        if (!integers || position + count > instants) return nullptr;
        return static_cast<const uint32_t *>(bytes) + position * channels;
    }

    // Adds `count` instants from `position` on to out[instant][channel].
    void addTo(Sample *out, int64_t position, int64_t count) const {
        if (position < 0) return addTo(out - position * channels, 0, count + position);
        while (count > 0 && (loop || position < instants)) {
            position %= instants;
            const int64_t part = std::min(count, instants - position);
            if (integers) add<int16_t>(out, position, part, 1.0f / 32768);
            else add<float>(out, position, part, 1.0f);
            out += part * channels;
            position += part;
            count -= part;
        }
    }

private:
    template <typename Component>
    void add(Sample *out, int64_t position, int64_t count, float scale) const {
        const auto *values = static_cast<const Component *>(bytes) + 2 * position * channels;
        for (size_t i = 0; i < count * channels; i++)
            out[i] += scale * Sample(values[2 * i], values[2 * i + 1]);
    }

    // Enough of JSON for two plain values.
    static std::string field(const std::string &json, const std::string &key, const char *absent) {
        const size_t at = json.find('"' + key + '"');
        if (at == std::string::npos) return absent;
        const size_t start = json.find_first_not_of(" \t\r\n:\"", at + key.size() + 2);
        return json.substr(start, json.find_first_of(" \t\r\n,}\"", start) - start);
    }

    void *bytes;
    bool loop, integers;
    int64_t instants, instantBytes;
};
