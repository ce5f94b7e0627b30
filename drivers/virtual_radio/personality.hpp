// How each family of radios behaves behind its SoapySDR module, from that module's source code.
// docs/virtual-radio.md says it in words.
#pragma once

#include "options.hpp"

using Names = std::vector<std::string>;

enum class Time {
    None,
    Pps,             // runs freely, and can be set on a PPS edge
    WhileReceiving,  // the count of the samples received; setting it reaches no timestamp
    AtReceiveRate,   // a counter that is turned into time at the receive rate, in both directions
    Software,        // counts the bytes that reached the host
};

struct Side {
    size_t mostChannels;
    Names ports;          // it starts on the first
    double gainDb;        // at the start
    double unityGainDb;   // at which samples pass unchanged
    double mostGainDb;
    int64_t packet;       // samples
    int64_t packets;      // that its buffers hold; 0 for half a second's worth
};

struct Personality {
    std::string key = "virtual";
    Time time = Time::Pps;
    Side rx{1024, {"RX2", "TX/RX"}, 0, 0, 0, 65536, 0}, tx{1, {"RX2", "TX/RX"}, 0, 0, 0, 4096, 0};
    std::string native = "CS16";
    double fullScale = 32768;
    bool references = true;          // takes an external clock and time
    bool oneReferenceInput = false;  // but not both
    bool timedStart = true;
    bool needsTimedStart = false;    // for several channels
    bool reportsOverflow = true;
    double restartMs = 0;            // after an overflow; then between two samples, mixer reset
    bool randomPhase = false;        // the oscillator's, after each tuning
    bool timedTuningHolds = false;   // but not after a timed one
    bool mixer = true;               // a digital one, "BB"
    bool takesOffset = true;         // the tune argument OFFSET
    bool banded = false;             // its first port is deaf above 2 GHz
    bool headers = false;            // timestamps travel in headers, which two channels go without
    bool sendsLate = false;          // a late burst, at once and with no report
    bool reportsUnderflow = true;
};

inline Personality choosePersonality(const Options &options) {
    const std::string name = options.text("personality", "ideal");
    Personality p;
    if (name == "ideal") return p;
    p.randomPhase = true;
    if (name == "uhd") {
        const std::string board = options.text("board", "b210");
        require(board, {"b210", "b200mini", "x310"});
        const bool x310 = board == "x310";
        p.key = x310 ? "x300" : "b200";
        p.oneReferenceInput = board == "b200mini";
        p.rx = {p.oneReferenceInput ? 1u : x310 ? 4u : 2u, {"RX2", "TX/RX", "RX1"}, 0, 30, 76, 2044,
                int64_t(options.number("num_recv_frames", 16))};
        p.tx = {1, {"TX/RX"}, 0, 50, 89, 2044, 16};
        p.needsTimedStart = true;
        p.restartMs = x310 ? 50 : 10;
        p.timedTuningHolds = x310;
        return p;
    }
    p.references = false;
    if (name == "lime") {
        p.key = "FX3";
        p.time = Time::WhileReceiving;
        p.rx = {2, {"LNAL", "LNAH", "LNAW"}, 32, 30, 61, 1020, 1024};
        p.tx = {1, {"BAND1", "BAND2"}, 0, 50, 64, 1020, 1024};
        p.fullScale = 32767;
        p.reportsOverflow = p.takesOffset = false;
        p.banded = true;
        return p;
    }
    p.mixer = false;
    if (name == "bladerf") {
        p.key = "bladeRF";
        p.time = Time::AtReceiveRate;
        p.rx = {2, {"RX"}, 30, 30, 60, 4096, 32};
        p.tx = {1, {"TX"}, 50, 50, 66, 4096, 32};
        p.fullScale = 2048;
        p.headers = p.sendsLate = true;
        return p;
    }
    p.time = Time::None;
    p.timedStart = false;
    if (name == "pluto") {
        p.key = "PlutoSDR";
        p.rx = {1, {"A_BALANCED"}, 30, 30, 73, 32768, 4};
        p.tx = {1, {"A"}, 50, 50, 89, 4096, 4};
        p.fullScale = 2048;
        p.reportsOverflow = p.reportsUnderflow = false;
        return p;
    }
    p.native = "CS8";
    p.fullScale = 128;
    if (name == "hackrf") {
        p.key = "HackRF";
        p.rx = {1, {"TX/RX"}, 32, 30, 116, 131072, 15};
        p.tx = {1, {"TX/RX"}, 0, 50, 61, 131072, 15};
        return p;
    }
    require(name, {"rtlsdr"});
    p.key = "RTLSDR";
    p.time = Time::Software;
    p.rx = {1, {"RX"}, 0, 30, 49.6, 131072, 15};
    p.tx.mostChannels = 0;
    return p;
}
