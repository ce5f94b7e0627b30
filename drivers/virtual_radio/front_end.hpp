// A device's settings: references, rates, ports, gains and oscillators. Those that change nothing
// here are logged, so that one can see them arrive.
#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Logger.hpp>
#include <random>

#include "capture.hpp"
#include "personality.hpp"
#include "world.hpp"

class FrontEnd : public SoapySDR::Device {
public:
    explicit FrontEnd(const SoapySDR::Kwargs &args)
        : options(args), is(choosePersonality(options)), name(SoapySDR::KwargsToString(args)),
          // Seeded by the name, and by how often this process has opened it.
          random(std::hash<std::string>()(name) +
                 remember("opened " + name, remember("opened " + name, 0) + 1, true)) {
        if (is.time == Time::AtReceiveRate) receiveRate = 4e6;
    }

    std::string getDriverKey() const override { return is.key; }
    std::string getHardwareKey() const override { return "virtual radio"; }
    void writeSetting(const std::string &key, const std::string &value) override {
        note("setting", key + "=" + value);
    }

    void setSampleRate(int way, size_t, double wanted) override {
        const double clock = options.number("master_clock_hz", wanted);
        rate.hertz = clock / std::max(1.0, std::round(clock / wanted));
        if (way == SOAPY_SDR_RX) receiveRate = rate.hertz;
    }
    double getSampleRate(int, size_t) const override { return rate.hertz; }
    void setBandwidth(int, size_t, double wanted) override {
        note("bandwidth", std::to_string(int64_t(wanted)));
    }

    Names listFrequencies(int, size_t) const override {
        return is.mixer ? Names{"RF", "BB"} : Names{"RF"};
    }
    void setFrequency(int way, size_t channel, double wanted,
                      const SoapySDR::Kwargs &args) override {
        note(commandNs ? "timed tuning" : "tuning", SoapySDR::KwargsToString(args));
        double offset = is.takesOffset && is.mixer ? Options(args).number("OFFSET", 0) : 0;
        if (is.restartMs) offset += 137;  // what its synthesizer misses, the mixer makes up
        setFrequency(way, channel, "RF", wanted + offset, args);
        setFrequency(way, channel, "BB", -offset, args);
    }
    void setFrequency(int way, size_t, const std::string &part, double wanted,
                      const SoapySDR::Kwargs &) override {
        (part == "RF" ? oscillatorHz : mixerHz)[way] = wanted;
        if (part != "RF") return;
        note("oscillator", std::to_string(int64_t(wanted)));
        const bool holds = is.timedTuningHolds && commandNs > getHardwareTime("");
        const size_t lot = holds ? std::hash<std::string>()(name) : random();
        if (is.randomPhase) oscillatorPhase = lot % 3600 * M_PI / 1800;
    }
    double getFrequency(int way, size_t) const override { return oscillatorHz[way] + mixerHz[way]; }
    double getFrequency(int way, size_t, const std::string &part) const override {
        return (part == "RF" ? oscillatorHz : mixerHz)[way];
    }

    SoapySDR::Range getGainRange(int way, size_t) const override {
        return {0, side(way).mostGainDb};
    }
    void setGain(int way, size_t channel, double db) override { gainsDb[{way, channel}] = db; }
    double getGain(int way, size_t channel) const override {
        const auto found = gainsDb.find({way, channel});
        return found == gainsDb.end() ? side(way).gainDb : found->second;
    }

    Names listAntennas(int way, size_t) const override { return side(way).ports; }
    void setAntenna(int way, size_t channel, const std::string &port) override {
        require(port, listAntennas(way, channel));
        note("antenna", port + " on channel " + std::to_string(channel));
        ports[{way, channel}] = port;
    }
    std::string getAntenna(int way, size_t channel) const override {
        const auto found = ports.find({way, channel});
        return found == ports.end() ? side(way).ports[0] : found->second;
    }

    Names listClockSources() const override {
        return is.references ? Names{"internal", "external"} : Names{};
    }
    Names listTimeSources() const override { return listClockSources(); }
    void setClockSource(const std::string &source) override { setReference("clock", source); }
    void setTimeSource(const std::string &source) override { setReference("time", source); }
    Names listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const override {
        return options.number("reference", 1) ? "true" : "false";
    }

protected:
    const Side &side(int way) const { return way == SOAPY_SDR_RX ? is.rx : is.tx; }

    float amplitude(int way, size_t channel) const {
        const bool deaf = is.banded && getFrequency(way, channel) > 2e9 &&
                          getAntenna(way, channel) == side(way).ports[0];
        return std::pow(10, (getGain(way, channel) - side(way).unityGainDb - 30 * deaf) / 20);
    }

    void note(const char *setting, const std::string &value) const {
        SoapySDR::logf(SOAPY_SDR_INFO, "virtual radio: %s %s", setting, value.c_str());
    }

    const Options options;
    const Personality is;
    const std::string name;
    std::mt19937_64 random;
    Rate rate;
    double receiveRate = 0, oscillatorHz[2] = {}, mixerHz[2] = {}, oscillatorPhase = 0;
    int64_t commandNs = 0;  // when settings take effect; 0 for at once

private:
    void setReference(const char *kind, const std::string &source) {
        require(source, listClockSources());
        if (source == "external" && is.oneReferenceInput && externalReferences++)
            throw std::invalid_argument("one input cannot be both the clock and the time source");
        note(kind, source);
    }

    std::map<std::pair<int, size_t>, double> gainsDb;
    std::map<std::pair<int, size_t>, std::string> ports;
    int externalReferences = 0;
};
