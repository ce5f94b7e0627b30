// The device arguments of the virtual radio. docs/virtual-radio.md describes each.
#pragma once

#include <SoapySDR/Types.hpp>
#include <algorithm>
#include <cstdint>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

// The samples from `start` to before `end`, counted from the first one that was ever received.
struct Fault {
    enum Kind { Overflow, Lose, Vanish } kind;
    int64_t start, end;
};

inline void require(const std::string &value, const std::vector<std::string> &allowed) {
    if (std::find(allowed.begin(), allowed.end(), value) == allowed.end())
        throw std::invalid_argument("the virtual radio has no " + value);
}

class Options {
public:
    explicit Options(const SoapySDR::Kwargs &args) : args(args) {}

    bool has(const std::string &key) const { return args.count(key); }

    std::string text(const std::string &key, const std::string &fallback = "") const {
        const auto found = args.find(key);
        return found == args.end() ? fallback : found->second;
    }

    double number(const std::string &key, double fallback) const {
        if (!args.count(key)) return fallback;
        std::istringstream stream(args.at(key));
        double value;
        if (!(stream >> value) || !stream.eof())
            throw std::invalid_argument(key + "=" + args.at(key) + " is not a number");
        return value;
    }

    std::vector<Fault> faults() const {
        std::vector<Fault> all;
        addFaults("overflow", Fault::Overflow, all);
        addFaults("lose", Fault::Lose, all);
        addFaults("vanish", Fault::Vanish, all);
        return all;
    }

private:
    // Written START+COUNT, several joined by ';'.
    void addFaults(const std::string &key, Fault::Kind kind, std::vector<Fault> &all) const {
        std::istringstream list(text(key));
        for (std::string entry; std::getline(list, entry, ';');) {
            std::istringstream fields(entry);
            int64_t start, count;
            char plus;
            if (!(fields >> start >> plus >> count) || plus != '+' || count < 1)
                throw std::invalid_argument(key + "=" + entry + " is not START+COUNT");
            all.push_back({kind, start, start + count});
        }
    }

    SoapySDR::Kwargs args;
};
