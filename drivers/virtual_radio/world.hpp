// The world's time is the host's clock, counted in samples ("ticks"), with a PPS edge at each
// whole second.
#pragma once

#include <SoapySDR/Time.hpp>
#include <chrono>
#include <map>
#include <mutex>
#include <string>
#include <thread>

constexpr int64_t SECOND_NS = 1000000000;

inline int64_t hostNs() {
    const auto now = std::chrono::system_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::nanoseconds>(now).count();
}

inline void sleepNs(int64_t ns) { std::this_thread::sleep_for(std::chrono::nanoseconds(ns)); }

// Times that outlive a device, so that the world goes on while it is closed.
inline int64_t remember(const std::string &name, int64_t value, bool replace = false) {
    static std::mutex mutex;
    static std::map<std::string, int64_t> times;
    const std::lock_guard<std::mutex> lock(mutex);
    return replace ? times[name] = value : times.emplace(name, value).first->second;
}

struct Rate {
    double hertz = 1e6;
    int64_t ticks(int64_t ns) const { return SoapySDR::timeNsToTicks(ns, hertz); }
    int64_t ns(int64_t tick) const { return SoapySDR::ticksToTimeNs(tick, hertz); }
    int64_t now() const { return ticks(hostNs()); }
};
