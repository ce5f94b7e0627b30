// A transmit stream: bursts that wait for their time, or buffers that leave one after the other.
#pragma once

#include <SoapySDR/Errors.h>

#include <atomic>
#include <deque>
#include <optional>

#include "air.hpp"
#include "personality.hpp"
#include "world.hpp"

class Transmitter {
public:
    Transmitter(const Options &options, const Personality &is, Rate rate, bool clocked)
        : air(options.text("air")), is(is), rate(rate), clocked(clocked),
          angleDeg(options.number("angle_deg", 90)), offsetHz(options.number("offset_hz", 0)),
          stallAt(options.number("stall_at_write", 0)), stallNs(options.number("stall_ms", 500) * 1e6) {
        const double usualMs = is.tx.packets ? 1e3 * is.tx.packets * is.tx.packet / rate.hertz : 500;
        capacity = rate.ticks(options.number("send_buffer_ms", usualMs) * 1e6);
        capacity = std::max(capacity, 2 * is.tx.packet);
        if (!clocked) player = std::thread([this] { play(); });
    }

    // What has not left by now never will.
    ~Transmitter() {
        closing = true;
        if (player.joinable()) player.join();
    }

    // `at` is the tick of a burst's first sample.
    int write(const Sample *samples, int64_t count, std::optional<int64_t> at, bool ends,
              float gain, double hertz, long timeoutUs) {
        if (++writes == stallAt) sleepNs(stallNs);
        const int64_t taken = std::min<int64_t>(count, is.tx.packet - filling.size());
        const int64_t deadlineNs = hostNs() + timeoutUs * 1000;
        while (held() + int64_t(filling.size()) + taken > capacity) {
            if (hostNs() > deadlineNs) return SOAPY_SDR_TIMEOUT;
            sleepNs(SECOND_NS / 2000);
        }
        for (int64_t n = 0; n < taken; n++) filling.push_back(gain * samples[n]);
        if (!clocked && int64_t(filling.size()) < is.tx.packet) return taken;

        const int64_t now = rate.now();
        if (clocked) place(at, now);
        else if (next < now) faults = is.reportsUnderflow, next = now;
        inBurst = taken < count || !ends;
        Packet packet{next, std::move(filling), hertz + offsetHz};
        filling.clear();
        next += packet.samples.size();
        if (dropping) return taken;
        if (clocked && !radiate(packet, 0)) return SOAPY_SDR_STREAM_ERROR;
        const std::lock_guard<std::mutex> lock(mutex);
        queue.push_back(std::move(packet));
        return taken;
    }

    int status() {
        if (!clocked && !is.reportsUnderflow) return SOAPY_SDR_NOT_SUPPORTED;
        if (faults == 0) return SOAPY_SDR_TIMEOUT;
        faults--;
        return clocked ? SOAPY_SDR_TIME_ERROR : SOAPY_SDR_UNDERFLOW;
    }

private:
    // From a buffer's turn to the air: in time for receivers even if the player runs late.
    static constexpr int64_t DELAY_NS = SECOND_NS / 4;

    struct Packet {
        int64_t tick;
        std::vector<Sample> samples;
        double hertz;
        int64_t end() const { return tick + samples.size(); }
    };

    void place(std::optional<int64_t> at, int64_t now) {
        if (!at && inBurst) return;
        const bool late = at && *at < now;
        dropping = late && !is.sendsLate;
        faults += dropping;
        next = at && !late ? *at : std::max(next, now + rate.ticks(SECOND_NS / 100));
    }

    // The samples that have yet to leave.
    int64_t held() {
        const std::lock_guard<std::mutex> lock(mutex);
        const int64_t now = rate.now();
        for (; !queue.empty() && queue.front().end() <= now; queue.pop_front())
            if (!clocked) radiate(queue.front(), rate.ticks(DELAY_NS) + is.tx.packet);
        int64_t count = 0;
        for (const Packet &packet : queue) count += packet.samples.size();
        return count;
    }

    void play() {
        for (; !closing; sleepNs(SECOND_NS / 200)) held();
        held();
    }

    // Silence is left out, to keep the file small.
    bool radiate(const Packet &packet, int64_t delay) {
        const auto silent = [](Sample sample) { return sample == Sample(0); };
        const Sample *begin = packet.samples.data(), *end = begin + packet.samples.size();
        for (const Sample *from = begin; (from = std::find_if_not(from, end, silent)) != end;) {
            const Sample *to = std::find_if(from, end, silent);
            if (!air.send(packet.tick + delay + (from - begin), from, to - from, angleDeg,
                          packet.hertz))
                return false;
            from = to;
        }
        return true;
    }

    Air air;
    const Personality is;
    const Rate rate;
    const bool clocked;
    const double angleDeg, offsetHz;
    const int64_t stallAt, stallNs;
    int64_t capacity, next = 0, faults = 0, writes = 0;
    bool inBurst = false, dropping = false;
    std::vector<Sample> filling;
    std::deque<Packet> queue;
    std::mutex mutex;
    std::atomic<bool> closing{false};
    std::thread player;
};
