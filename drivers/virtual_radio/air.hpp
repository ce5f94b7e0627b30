// A file that stands in for the air: transmitters append bursts, and receivers follow it.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cmath>
#include <list>

#include "capture.hpp"

class Air {
public:
    explicit Air(const std::string &path)
        : file(open(path.c_str(), O_RDWR | O_CREAT | O_APPEND | O_CLOEXEC | O_NOFOLLOW, 0600)) {
        if (file < 0) throw std::runtime_error("cannot open air=" + path);
        uint32_t version = VERSION;
        if (pread(file, &version, sizeof version, 0) < 0 || version != VERSION) {
            close(file);
            throw std::runtime_error("air=" + path + " is some other file");
        }
    }
    Air(const Air &) = delete;
    ~Air() { close(file); }

    // One append, so that the bursts of several processes do not mix.
    bool send(int64_t tick, const Sample *samples, size_t count, double angleDeg, double hertz) {
        Header header{VERSION, uint32_t(count), tick, angleDeg, hertz};
        const iovec parts[] = {{&header, sizeof header},
                               {const_cast<Sample *>(samples), count * sizeof(Sample)}};
        return writev(file, parts, 2) == ssize_t(sizeof header + parts[1].iov_len);
    }

    // Takes in what has been sent since, and forgets what ended before `tick`.
    void follow(int64_t tick) {
        bursts.remove_if([&](const Burst &burst) { return burst.end() <= tick; });
        struct stat status;
        if (fstat(file, &status) != 0) return;
        Burst burst;
        Header &header = burst.header;
        while (pread(file, &header, sizeof header, position) == sizeof header) {
            const off_t start = position + sizeof header, bytes = header.count * sizeof(Sample);
            if (header.version != VERSION || start + bytes > status.st_size) return;
            if (burst.end() > tick) {
                burst.samples.resize(header.count);
                if (pread(file, burst.samples.data(), bytes, start) != bytes) return;
                bursts.push_back(burst);
            }
            position = start + bytes;
        }
    }

    // Adds what a line of antennas, half a wave apart, hears to out[instant][antenna].
    void addTo(Sample *out, int64_t tick, int64_t count, size_t antennas, double rate,
               double tunedHertz) {
        std::vector<Sample> steering(antennas);
        for (const Burst &burst : bursts) {
            const double offsetHertz = burst.header.hertz - tunedHertz;
            const int64_t start = std::max(tick, burst.header.tick);
            const int64_t end = std::min(tick + count, burst.end());
            if (start >= end || std::abs(offsetHertz) > rate / 2) continue;
            const double step = -M_PI * std::cos(burst.header.angleDeg * M_PI / 180);
            for (size_t m = 0; m < antennas; m++) steering[m] = Sample(std::polar(1.0, step * m));
            // Ticks count from 1970: too many digits for a double.
            const double cycles = std::fmod(start * (long double)offsetHertz / rate, 1.0L);
            auto carrier = std::polar(1.0, 2 * M_PI * cycles);
            const auto turn = std::polar(1.0, 2 * M_PI * offsetHertz / rate);
            for (int64_t t = start; t < end; t++, carrier *= turn) {
                const Sample value = burst.samples[t - burst.header.tick] * Sample(carrier);
                for (size_t m = 0; m < antennas; m++)
                    out[(t - tick) * antennas + m] += value * steering[m];
            }
        }
    }

private:
    static constexpr uint32_t VERSION = 0x31524941;  // "AIR1"

    struct Header {
        uint32_t version, count;
        int64_t tick;
        double angleDeg, hertz;
    };

    struct Burst {
        Header header;
        std::vector<Sample> samples;
        int64_t end() const { return header.tick + header.count; }
    };

    int file;
    off_t position = 0;
    std::list<Burst> bursts;
};
