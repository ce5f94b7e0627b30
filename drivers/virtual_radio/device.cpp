// A SoapySDR device with no hardware. It plays a capture in real time, hears other virtual
// radios, loses samples on request, and can take on the habits of a real radio's module.
// Like a real radio, each device has a counter of its own that starts anywhere.

#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include "antennas.hpp"
#include "front_end.hpp"
#include "transmitter.hpp"

namespace {

constexpr int TICKS_IN_A_SAMPLE = 16;  // of the master clock, on which a USRP restarts
constexpr int HEADER_SAMPLES = 2, SAMPLES_AFTER_HEADER = 254;  // of two channels, on a bladeRF

class VirtualRadio : public FrontEnd {
public:
    explicit VirtualRadio(const SoapySDR::Kwargs &args)
        : FrontEnd(args), faults(options.faults()), timestamps(options.text("timestamps", "on")),
          native(options.text("format", is.native)), time(timestamps == "off" ? Time::None : is.time),
          antennas(options, is.rx.mostChannels, random()) {
        require(timestamps, {"on", "off", "frozen"});
        require(native, {SOAPY_SDR_CS16, SOAPY_SDR_CF32, is.native});
        const int64_t now = hostNs(), lateNs = options.number("late_ms", 0) * 1e6;
        if (now < remember("back " + name, now + lateNs))
            throw std::runtime_error("the virtual radio is unplugged");
        hearing.fullScale = options.number("full_scale", is.fullScale);
        offsetNs = int64_t(random() % SECOND_NS) + SECOND_NS - now;
        zeroNs = now;
    }

    size_t getNumChannels(int way) const override {
        return way == SOAPY_SDR_RX ? antennas.count : is.tx.mostChannels;
    }

    // Time

    bool hasHardwareTime(const std::string &what) const override {
        return time != Time::None && (what.empty() || (what == "PPS" && time == Time::Pps));
    }
    long long getHardwareTime(const std::string &what) const override {
        const int64_t now = hostNs(), edge = now / SECOND_NS * SECOND_NS;
        requireReceiveRate();
        switch (time) {
        case Time::None: return 0;
        case Time::AtReceiveRate: return setToNs + int64_t((now - zeroNs) * (rate.hertz / receiveRate));
        case Time::Pps:
            if (what != "PPS") return now + offsetAt(now);
            return options.number("pps", 1) ? edge + offsetAt(edge) : 0;
        default: return receiving ? now + offsetNs + setToNs : 0;
        }
    }
    void setHardwareTime(long long timeNs, const std::string &what) override {
        const int64_t now = hostNs();
        requireReceiveRate();
        if (what == "CMD") {
            commandNs = timeNs;
        } else if (time == Time::AtReceiveRate) {
            zeroNs = now, setToNs = timeNs, offsetNs = timeNs - now;
            headersOn = true;
        } else if (time != Time::Pps) {
            setToNs = timeNs - (receiving ? now + offsetNs : 0);
        } else if (what != "PPS" || options.number("pps", 1)) {
            offsetNs = offsetAt(now);
            setAtNs = what == "PPS" ? (now / SECOND_NS + 1) * SECOND_NS : now;
            newOffsetNs = timeNs - setAtNs;
        }
    }

    // Streams

    Names getStreamFormats(int way, size_t) const override {
        if (way == SOAPY_SDR_TX || native == SOAPY_SDR_CF32) return {SOAPY_SDR_CF32};
        return {SOAPY_SDR_CS16, SOAPY_SDR_CF32};
    }
    std::string getNativeStreamFormat(int, size_t, double &scale) const override {
        scale = native == SOAPY_SDR_CF32 ? 1 : hearing.fullScale;
        return native;
    }
    SoapySDR::Stream *setupStream(int way, const std::string &wanted,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        require(wanted, getStreamFormats(way, 0));
        for (const size_t channel : channels)
            if (channel >= getNumChannels(way)) throw std::invalid_argument("no such channel");
        note("stream", wanted + " " + SoapySDR::KwargsToString(args));
        if (is.restartMs) {  // a USRP may choose another master clock now, which upsets its time
            offsetNs = offsetAt(hostNs()) + random() % 1000000;
            setAtNs = 0;
        }
        if (way == SOAPY_SDR_TX) {
            if (!options.has("air")) throw std::invalid_argument("transmitting needs air=FILE");
            transmitter = std::make_unique<Transmitter>(options, is, rate, time != Time::None);
            return reinterpret_cast<SoapySDR::Stream *>(&transmitter);
        }
        hearing.integers = wanted == SOAPY_SDR_CS16;
        hearing.channels = channels.empty() ? std::vector<size_t>{0} : channels;
        headerless = is.headers && channels.size() > 1;
        headersOn = !headerless;
        return reinterpret_cast<SoapySDR::Stream *>(&hearing);
    }
    void closeStream(SoapySDR::Stream *stream) override {
        if (!receives(stream)) transmitter.reset();
    }
    size_t getStreamMTU(SoapySDR::Stream *stream) const override {
        return receives(stream) ? is.rx.packet : is.tx.packet;
    }

    int activateStream(SoapySDR::Stream *stream, int flags, long long timeNs, size_t) override {
        if (!receives(stream)) return 0;
        const bool timed = (flags & SOAPY_SDR_HAS_TIME) && !frozen();
        if (timed && (time == Time::None || !is.timedStart)) return SOAPY_SDR_NOT_SUPPORTED;
        if (!timed && is.needsTimedStart && hearing.channels.size() > 1)
            throw std::runtime_error("several channels need a timed start");
        if (time == Time::WhileReceiving || time == Time::Software) offsetNs = -rate.ns(rate.now());
        const int64_t now = rate.now(), start = timed ? worldTick(timeNs) : now;
        if (start < now && !is.needsTimedStart) return SOAPY_SDR_TIME_ERROR;
        hearing.rate = rate.hertz;
        hearing.hertz = getFrequency(SOAPY_SDR_RX, 0);
        hearing.epoch = remember("start " + options.text("capture") + options.text("air"), start);
        begin(std::max(start, hearing.epoch), 0);
        firstTick = next;
        const bool fails = options.number("early_error", 0) && remember("failed " + name, now) == now;
        receiving = start >= now && !fails;
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (receives(stream)) receiving = false;
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t room, int &flags,
                   long long &timeNs, long timeoutUs) override {
        flags = 0;
        if (!receiving) return SOAPY_SDR_STREAM_ERROR;
        int64_t count = room;
        // UHD and LimeSuite join their packets; the others give one at a time.
        if (!is.mixer) count = std::min(count, is.rx.packet - (next - firstTick) % is.rx.packet);
        const int64_t lateNs = hostNs() - rate.ns(next + count);
        if (lateNs > bufferNs() && overflow(rate.now())) return SOAPY_SDR_OVERFLOW;
        if (const int error = applyFaults(count)) return error;
        sleepNs(std::min<int64_t>(rate.ns(next + count) - hostNs(), timeoutUs * 1000));
        count = std::min(count, rate.now() - next);
        if (count <= 0) return SOAPY_SDR_TIMEOUT;
        antennas.deliver(hearing, buffers, next, count);
        if (headerless && headersOn) showHeaders(buffers, count);
        if (time != Time::None) flags = SOAPY_SDR_HAS_TIME;
        timeNs = flags && !frozen() ? timestamp() : 0;
        next += count;
        return count;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &flags,
                    long long timeNs, long timeoutUs) override {
        std::optional<int64_t> at;
        // With its counter at rest, a LimeSDR never reaches the time.
        if (time == Time::WhileReceiving && !receiving) return count;
        if ((flags & SOAPY_SDR_HAS_TIME) && time != Time::None) at = worldTick(timeNs);
        return transmitter->write(static_cast<const Sample *>(buffers[0]), count, at,
                                  flags & SOAPY_SDR_END_BURST, amplitude(SOAPY_SDR_TX, 0),
                                  getFrequency(SOAPY_SDR_TX, 0), timeoutUs);
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &, int &, long long &, long) override {
        return receives(stream) ? SOAPY_SDR_NOT_SUPPORTED : transmitter->status();
    }

private:
    bool receives(SoapySDR::Stream *stream) const { return (const void *)stream == &hearing; }
    bool frozen() const { return timestamps == "frozen" || headerless; }
    int64_t offsetAt(int64_t ns) const { return setAtNs && ns >= setAtNs ? newOffsetNs : offsetNs; }
    int64_t worldTick(int64_t ownNs) const {
        return rate.ticks(ownNs) - rate.ticks(offsetAt(hostNs()));
    }
    void requireReceiveRate() const {
        if (time == Time::WhileReceiving && !receiveRate)
            throw std::runtime_error("the receive rate is unset");
    }

    int64_t bufferNs() const {
        if (options.has("buffer_ms")) return options.number("buffer_ms", 0) * 1e6;
        if (!is.rx.packets) return SECOND_NS / 2;
        return rate.ns(is.rx.packets * is.rx.packet / (is.restartMs ? hearing.channels.size() : 1));
    }

    int64_t timestamp() const {
        int64_t tick = next + rate.ticks(offsetAt(hostNs()));
        // SoapyRTLSDR 0.3.3 adds each buffer's bytes, two to a sample.
        if (time == Time::Software) tick += (next - firstTick) / is.rx.packet * is.rx.packet;
        return rate.ns(tick) + std::llround(hearing.fraction * SECOND_NS / rate.hertz);
    }

    // The digital mixer starts from zero phase with the stream.
    void begin(int64_t tick, double fraction) {
        next = tick;
        hearing.fraction = fraction;
        const double seconds = (tick - hearing.epoch + fraction) / rate.hertz;
        const double mixerPhase = is.restartMs ? 2 * M_PI * mixerHz[SOAPY_SDR_RX] * seconds : 0;
        hearing.gains.clear();
        for (const size_t channel : hearing.channels)
            hearing.gains.emplace_back(
                std::polar<double>(amplitude(SOAPY_SDR_RX, channel), oscillatorPhase + mixerPhase));
    }

    // Goes on from `tick`, and says whether the reader is told.
    bool overflow(int64_t tick) {
        next = tick;
        if (is.restartMs)
            begin(std::max(tick, rate.now()) + rate.ticks(is.restartMs * 1e6),
                  double(random() % TICKS_IN_A_SAMPLE) / TICKS_IN_A_SAMPLE);
        return is.reportsOverflow;
    }

    // Skips what a fault swallows, and shortens `count` so that the read ends before the next.
    int applyFaults(int64_t &count) {
        const int64_t epoch = hearing.epoch;
        for (const Fault &fault : faults) {
            if (next < epoch + fault.start || next >= epoch + fault.end) continue;
            if (fault.kind == Fault::Vanish) {
                remember("back " + name, rate.ns(epoch + fault.end), true);
                return SOAPY_SDR_STREAM_ERROR;
            }
            next = epoch + fault.end;
            if (fault.kind == Fault::Overflow && overflow(next)) return SOAPY_SDR_OVERFLOW;
            return applyFaults(count);
        }
        for (const Fault &fault : faults)
            if (epoch + fault.start > next) count = std::min(count, epoch + fault.start - next);
        return 0;
    }

    void showHeaders(void *const *buffers, int64_t count) const {
        const size_t bytes = hearing.integers ? 4 : 8;
        for (int64_t n = 0; n < count; n++)
            if ((next - firstTick + n) % (HEADER_SAMPLES + SAMPLES_AFTER_HEADER) < HEADER_SAMPLES)
                for (size_t i = 0; i < hearing.channels.size(); i++)
                    std::memset(static_cast<char *>(buffers[i]) + n * bytes, 0x43, bytes);
    }

    const std::vector<Fault> faults;
    const std::string timestamps, native;
    const Time time;
    Antennas antennas;
    Hearing hearing;
    std::unique_ptr<Transmitter> transmitter;

    // Timestamps read the host's time plus offsetNs; from setAtNs on, plus newOffsetNs.
    int64_t offsetNs, newOffsetNs = 0, setAtNs = 0;
    // A clock that takes no PPS was last set to setToNs, when the host's read zeroNs.
    int64_t setToNs = 0, zeroNs;

    std::atomic<bool> receiving{false};
    bool headerless = false, headersOn = false;
    int64_t firstTick = 0, next = 0;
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
