# Builds the SoapySDR module `driver=virtual`. Point SOAPY_SDR_PLUGIN_PATH at $(BUILD) to load it.
# It needs a C++17 compiler and SoapySDR's headers (Debian: libsoapysdr-dev).

BUILD ?= ../../build/virtual_radio
CXXFLAGS ?= -O3 -fno-trapping-math -fcx-limited-range

$(BUILD)/libvirtual_radio.so: device.cpp $(wildcard *.hpp)
	mkdir -p $(BUILD)
	$(CXX) -std=c++17 -Wall -Wextra -Wno-unused-parameter $(CXXFLAGS) -shared -fPIC $< -o $@.$$$$ \
		-lSoapySDR -pthread && mv $@.$$$$ $@
