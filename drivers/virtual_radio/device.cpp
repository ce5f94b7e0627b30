// A SoapySDR device with no hardware. It plays a capture in real time, hears other virtual
// radios, and loses samples on request.
//
// The world's time is the host's clock, counted in samples ("ticks"), with a PPS edge at each
// whole second. Like a real radio, each device has a counter of its own that starts anywhere.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Logger.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>
#include <chrono>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <random>
#include <thread>

#include "air.hpp"
#include "options.hpp"

namespace {

constexpr int64_t SECOND_NS = 1000000000;
constexpr int64_t PACKET_SAMPLES = 4096;
using Names = std::vector<std::string>;

int64_t hostNs() {
    const auto now = std::chrono::system_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::nanoseconds>(now).count();
}

void sleepNs(int64_t ns) { std::this_thread::sleep_for(std::chrono::nanoseconds(ns)); }

// Times that outlive a device, so that the world goes on while it is closed.
int64_t remember(const std::string &name, int64_t value, bool replace = false) {
    static std::mutex mutex;
    static std::map<std::string, int64_t> times;
    const std::lock_guard<std::mutex> lock(mutex);
    return replace ? times[name] = value : times.emplace(name, value).first->second;
}

void require(const std::string &value, const Names &allowed) {
    if (std::find(allowed.begin(), allowed.end(), value) == allowed.end())
        throw std::invalid_argument("the virtual radio has no " + value);
}

class VirtualRadio : public SoapySDR::Device {
public:
    explicit VirtualRadio(const SoapySDR::Kwargs &args)
        : options(args), name(SoapySDR::KwargsToString(args)), faults(options.faults()),
          timestamps(options.text("timestamps", "on")), native(options.text("format", "CS16")),
          fullScale(options.number("full_scale", 32768)), first(options.number("first_channel", 0)),
          bufferNs(options.number("buffer_ms", 500) * 1e6), random(std::hash<std::string>()(name)) {
        require(timestamps, {"on", "off", "frozen"});
        require(native, {SOAPY_SDR_CS16, SOAPY_SDR_CF32});
        const int64_t now = hostNs(), lateNs = options.number("late_ms", 0) * 1e6;
        if (now < remember("back " + name, now + lateNs))
            throw std::runtime_error("the virtual radio is unplugged");
        if (args.count("capture"))
            capture = std::make_unique<Capture>(args.at("capture"), options.number("loop", 1));
        if (args.count("air")) air = std::make_unique<Air>(args.at("air"));
        const size_t count = options.number("channels", capture ? capture->channels - first : 1);
        antennas = capture ? capture->channels : first + count;
        if (count < 1 || count > 1024 || first + count > antennas)
            throw std::invalid_argument("first_channel and channels lie outside the capture");
        gains.assign(count, 1);
        if (!capture || args.count("noise_dbfs")) makeNoise(options.number("noise_dbfs", -40));
        offsetNs = int64_t(random() % SECOND_NS) + SECOND_NS - now;
    }

    std::string getDriverKey() const override { return "virtual"; }
    std::string getHardwareKey() const override { return "virtual radio"; }
    size_t getNumChannels(int way) const override { return way == SOAPY_SDR_RX ? gains.size() : 1; }

    // Settings. Those that change nothing here are logged, so that one can see them arrive.

    void setSampleRate(int, size_t, double wanted) override {
        const double clock = options.number("master_clock_hz", wanted);
        rate = clock / std::max(1.0, std::round(clock / wanted));
    }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double wanted, const SoapySDR::Kwargs &) override {
        hertz = wanted;
    }
    double getFrequency(int, size_t) const override { return hertz; }
    void setGain(int, size_t channel, double db) override {
        gains.at(channel) = std::pow(10, db / 20);
    }
    double getGain(int, size_t channel) const override {
        return 20 * std::log10(gains.at(channel));
    }
    void setBandwidth(int, size_t, double wanted) override {
        note("bandwidth", std::to_string(int64_t(wanted)));
    }
    Names listAntennas(int, size_t) const override { return {"RX2", "TX/RX"}; }
    void setAntenna(int way, size_t channel, const std::string &port) override {
        require(port, listAntennas(way, channel));
        note("antenna", port);
    }
    Names listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string &source) override {
        require(source, listClockSources());
        note("clock", source);
    }
    Names listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const std::string &source) override {
        require(source, listTimeSources());
        note("time", source);
    }
    Names listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const override {
        return options.number("reference", 1) ? "true" : "false";
    }

    // Time

    bool hasHardwareTime(const std::string &what) const override {
        return timestamps != "off" && (what.empty() || what == "PPS");
    }
    long long getHardwareTime(const std::string &what) const override {
        const int64_t now = hostNs();
        if (what != "PPS") return now + offsetAt(now);
        const int64_t edge = now / SECOND_NS * SECOND_NS;
        return options.number("pps", 1) ? edge + offsetAt(edge) : 0;
    }
    void setHardwareTime(long long timeNs, const std::string &what) override {
        const int64_t now = hostNs();
        if (what == "PPS" && !options.number("pps", 1)) return;
        offsetNs = offsetAt(now);
        setAtNs = what == "PPS" ? (now / SECOND_NS + 1) * SECOND_NS : now;
        newOffsetNs = timeNs - setAtNs;
    }

    // Streams

    Names getStreamFormats(int way, size_t) const override {
        if (way == SOAPY_SDR_TX || native == SOAPY_SDR_CF32) return {SOAPY_SDR_CF32};
        return {SOAPY_SDR_CS16, SOAPY_SDR_CF32};
    }
    std::string getNativeStreamFormat(int, size_t, double &scale) const override {
        scale = native == SOAPY_SDR_CS16 ? fullScale : 1;
        return native;
    }
    SoapySDR::Stream *setupStream(int way, const std::string &wanted,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        require(wanted, getStreamFormats(way, 0));
        for (const size_t channel : channels)
            if (channel >= getNumChannels(way)) throw std::invalid_argument("no such channel");
        if (way == SOAPY_SDR_TX && !air) throw std::invalid_argument("transmitting needs air=FILE");
        note("stream", wanted + " " + SoapySDR::KwargsToString(args));
        if (way == SOAPY_SDR_TX) return reinterpret_cast<SoapySDR::Stream *>(&air);
        integers = wanted == SOAPY_SDR_CS16;
        streamed = channels.empty() ? std::vector<size_t>{0} : channels;
        return reinterpret_cast<SoapySDR::Stream *>(&streamed);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return PACKET_SAMPLES; }

    int activateStream(SoapySDR::Stream *stream, int flags, long long timeNs, size_t) override {
        if (stream != reinterpret_cast<SoapySDR::Stream *>(&streamed)) return 0;
        const bool timed = (flags & SOAPY_SDR_HAS_TIME) && timestamps != "frozen";
        if (timed && timestamps == "off") return SOAPY_SDR_NOT_SUPPORTED;
        const int64_t now = ticks(hostNs()), start = timed ? worldTick(timeNs) : now;
        if (start < now) return SOAPY_SDR_TIME_ERROR;
        epoch = remember("start " + options.text("capture") + options.text("air"), start);
        next = std::max(start, epoch);
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (stream == reinterpret_cast<SoapySDR::Stream *>(&streamed)) next.reset();
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t room, int &flags,
                   long long &timeNs, long timeoutUs) override {
        flags = 0;
        if (!next) return SOAPY_SDR_STREAM_ERROR;
        int64_t count = std::min<int64_t>(room, PACKET_SAMPLES);
        if (const int error = applyFaults(count)) return error;
        const int64_t waitNs = nanoseconds(*next + count) - hostNs();
        if (-waitNs > bufferNs) {
            next = ticks(hostNs());
            return SOAPY_SDR_OVERFLOW;
        }
        sleepNs(std::min<int64_t>(waitNs, timeoutUs * 1000));
        count = std::min(count, ticks(hostNs()) - *next);
        if (count <= 0) return SOAPY_SDR_TIMEOUT;
        // In blocks that stay in the cache while each channel is picked out of them.
        const int64_t block = std::max<int64_t>(64, 4096 / antennas);
        for (int64_t done = 0; done < count; done += block) {
            hear(*next + done, std::min(block, count - done));
            deliver(buffers, done, std::min(block, count - done));
        }
        if (timestamps != "off") flags = SOAPY_SDR_HAS_TIME;
        timeNs = timestamps == "on" ? nanoseconds(*next + ticks(offsetAt(hostNs()))) : 0;
        *next += count;
        return count;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &flags,
                    long long timeNs, long) override {
        const int64_t now = ticks(hostNs());
        if (flags & SOAPY_SDR_HAS_TIME) {
            if (timestamps == "off") return SOAPY_SDR_NOT_SUPPORTED;
            sendAt = worldTick(timeNs);
            tooLate = sendAt < now;
            lateBursts += tooLate;
        } else if (!inBurst) {
            sendAt = std::max(sendAt, now + ticks(SECOND_NS / 100));
            tooLate = false;
        }
        const size_t taken = std::min<size_t>(count, PACKET_SAMPLES);
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        std::vector<Sample> amplified(samples, samples + taken);
        for (Sample &sample : amplified) sample *= gains[0];
        if (!tooLate && !air->send(sendAt, amplified.data(), taken, options.number("angle_deg", 90),
                                   hertz + options.number("offset_hz", 0)))
            return SOAPY_SDR_STREAM_ERROR;
        sendAt += taken;
        inBurst = taken < count || !(flags & SOAPY_SDR_END_BURST);
        return taken;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        if (lateBursts == 0) return SOAPY_SDR_TIMEOUT;
        lateBursts--;
        return SOAPY_SDR_TIME_ERROR;
    }

private:
    int64_t ticks(int64_t ns) const { return SoapySDR::timeNsToTicks(ns, rate); }
    int64_t nanoseconds(int64_t tick) const { return SoapySDR::ticksToTimeNs(tick, rate); }
    int64_t offsetAt(int64_t ns) const { return setAtNs && ns >= setAtNs ? newOffsetNs : offsetNs; }
    int64_t worldTick(int64_t ownNs) const { return ticks(ownNs) - ticks(offsetAt(hostNs())); }

    void note(const char *setting, const std::string &value) const {
        SoapySDR::logf(SOAPY_SDR_INFO, "virtual radio: %s %s", setting, value.c_str());
    }

    // Skips what a fault swallows, and shortens `count` so that the read ends before the next.
    int applyFaults(int64_t &count) {
        for (const Fault &fault : faults) {
            if (*next < epoch + fault.start || *next >= epoch + fault.end) continue;
            if (fault.kind == Fault::Vanish) {
                remember("back " + name, nanoseconds(epoch + fault.end), true);
                return SOAPY_SDR_STREAM_ERROR;
            }
            next = epoch + fault.end;
            return fault.kind == Fault::Overflow ? SOAPY_SDR_OVERFLOW : applyFaults(count);
        }
        for (const Fault &fault : faults)
            if (epoch + fault.start > *next) count = std::min(count, epoch + fault.start - *next);
        return 0;
    }

    void makeNoise(double levelDbfs) {
        std::normal_distribution<float> normal(0, std::pow(10, levelDbfs / 20) / std::sqrt(2));
        noise.resize(1 << 18);
        for (Sample &sample : noise) sample = {normal(random), normal(random)};
    }

    void hear(int64_t tick, int64_t count) {
        heard.assign(count * antennas, 0);
        if (capture) capture->addTo(heard.data(), tick - epoch, count);
        if (air) air->addTo(heard.data(), tick, count, antennas, rate, hertz);
    }

    void deliver(void *const *buffers, int64_t done, int64_t count) {
        std::vector<Sample> row(count);
        for (size_t i = 0; i < streamed.size(); i++) {
            const Sample *from = &heard[first + streamed[i]];
            for (int64_t n = 0; n < count; n++) row[n] = from[n * antennas];
            if (!noise.empty()) {
                // Drawing fresh noise would be too slow; a stretch of a table will do.
                const Sample *hiss = &noise[random() % (noise.size() - count)];
                for (int64_t n = 0; n < count; n++) row[n] += hiss[n];
            }
            const float gain = gains[streamed[i]];
            if (integers) {
                quantize(row, gain, static_cast<int16_t *>(buffers[i]) + 2 * done);
            } else {
                Sample *out = static_cast<Sample *>(buffers[i]) + done;
                for (int64_t n = 0; n < count; n++) out[n] = gain * row[n];
            }
        }
    }

    void quantize(const std::vector<Sample> &row, float gain, int16_t *out) const {
        const float *values = reinterpret_cast<const float *>(row.data()), top = fullScale;
        for (size_t i = 0; i < 2 * row.size(); i++) {
            const float level = std::min(std::max(gain * top * values[i], -top), top - 1);
            out[i] = int32_t(level + std::copysign(0.5f, level));
        }
    }

    const Options options;
    const std::string name;
    const std::vector<Fault> faults;
    const std::string timestamps, native;
    const float fullScale;
    const size_t first;
    const int64_t bufferNs;
    std::mt19937_64 random;
    std::unique_ptr<Capture> capture;
    std::unique_ptr<Air> air;
    size_t antennas;
    std::vector<float> gains;
    std::vector<Sample> noise, heard;
    double rate = 1e6, hertz = 0;

    // The counter reads the host's time plus offsetNs; from setAtNs on, plus newOffsetNs.
    int64_t offsetNs, newOffsetNs = 0, setAtNs = 0;

    std::vector<size_t> streamed;
    bool integers = false;
    int64_t epoch = 0;
    std::optional<int64_t> next;

    int64_t sendAt = 0, lateBursts = 0;
    bool inBurst = false, tooLate = false;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    // It must not answer a search for some real radio, such as one by serial number.
    if (!args.empty() && !args.count("driver")) return {};
    SoapySDR::Kwargs found = args;
    found.emplace("label", "Virtual radio");
    return {found};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new VirtualRadio(args); }

const SoapySDR::Registry registration("virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
