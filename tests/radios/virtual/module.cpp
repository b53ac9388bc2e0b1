// A SoapySDR module whose device is a virtual radio in another process (soapy_server.py).
// A request is the line "BYTES VERB ARGUMENTS" and then BYTES of samples.
// A reply is the line "CODE FLAGS TIME BYTES" and then BYTES of samples or text.
// Samples are one channel after another.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>
#include <memory>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using SoapySDR::Kwargs;
using SoapySDR::Stream;
using Names = std::vector<std::string>;

const int THROW = -100;
const size_t SAMPLE_BYTES = 8;

struct Reply {
    int code = 0, flags = 0;
    long long time = 0;
    std::string body;
};

class Line {
public:
    explicit Line(int port) : fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        if (connect(fd, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
            close(fd);
            throw std::runtime_error("no device found");
        }
        const int on = 1;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        input = fdopen(fd, "rb");
    }
    ~Line() { fclose(input); }

    template <typename... Words> Reply exchange(const void *data, size_t bytes, const Words &...words) {
        std::ostringstream text;
        text.precision(17);
        text << bytes;
        ((text << ' ' << words), ...);
        const std::string request = text.str() + '\n' + std::string(static_cast<const char *>(data), bytes);
        const std::lock_guard<std::mutex> lock(mutex);
        for (size_t done = 0; done < request.size();) {
            const ssize_t sent = send(fd, request.data() + done, request.size() - done, MSG_NOSIGNAL);
            if (sent < 0 && errno != EINTR) throw std::runtime_error("the device has gone");
            done += sent < 0 ? 0 : sent;
        }
        std::string head;
        for (char letter; read(&letter, 1), letter != '\n';) head += letter;
        Reply reply;
        std::istringstream(head) >> reply.code >> reply.flags >> reply.time >> bytes;
        reply.body.resize(bytes);
        read(reply.body.data(), bytes);
        if (reply.code == THROW) throw std::runtime_error(reply.body);
        return reply;
    }

    template <typename... Words> std::string ask(const Words &...words) { return exchange("", 0, words...).body; }

private:
    void read(char *into, size_t bytes) {
        for (size_t done = 0; (done += fread(into + done, 1, bytes - done, input)) < bytes; clearerr(input))
            if (feof(input) || errno != EINTR) throw std::runtime_error("the device has gone");
    }

    int fd;
    FILE *input;
    std::mutex mutex;
};

// Each stream has a connection of its own, so that a blocked read holds nothing else up.
struct Pipe {
    int direction;
    size_t channels;
    Line line;
};

Pipe &pipe(Stream *stream) { return *reinterpret_cast<Pipe *>(stream); }

std::string packed(const Kwargs &arguments) {
    std::string text = ",";
    for (const auto &[key, value] : arguments) text += key + "=" + value + ",";
    return text;
}

class VirtualRadio : public SoapySDR::Device {
public:
    VirtualRadio(const Kwargs &arguments, int port) : port(port), control(port) { control.ask("make", packed(arguments)); }

    std::string getDriverKey() const override { return control.ask("fact", "driver"); }
    std::string getHardwareKey() const override { return control.ask("fact", "model"); }
    Kwargs getHardwareInfo() const override { return SoapySDR::KwargsFromString(control.ask("fact", "info")); }
    bool hasHardwareTime(const std::string &) const override { return control.ask("fact", "clock") == "True"; }
    size_t getNumChannels(int d) const override { return number("channels", d); }
    bool getFullDuplex(int, size_t) const override { return control.ask("fact", "duplex") == "True"; }
    Names getStreamFormats(int, size_t) const override { return {"CF32"}; }

    Names listAntennas(int d, size_t) const override { return names("antennas", d); }
    void setAntenna(int d, size_t c, const std::string &name) override { control.ask("set", d, c, "antenna", name); }
    std::string getAntenna(int d, size_t c) const override { return control.ask("get", d, c, "antenna"); }
    bool hasGainMode(int d, size_t c) const override { return number("has_gain_mode", d, c); }
    void setGainMode(int d, size_t c, bool automatic) override { control.ask("set", d, c, "automatic", automatic); }
    void setGain(int d, size_t c, double gain) override { control.ask("set", d, c, "gain", gain); }
    double getGain(int d, size_t c) const override { return number("get", d, c, "gain"); }
    SoapySDR::Range getGainRange(int d, size_t) const override { return {0, number("highest_gain", d)}; }
    void setFrequency(int d, size_t c, double hz, const Kwargs &options) override {
        control.ask("set", d, c, "frequency", hz, packed(options));
    }
    double getFrequency(int d, size_t c) const override { return number("get", d, c, "frequency"); }
    void setSampleRate(int d, size_t c, double rate) override { control.ask("set", d, c, "rate", rate); }
    double getSampleRate(int d, size_t c) const override { return number("get", d, c, "rate"); }
    void setBandwidth(int d, size_t c, double hz) override { control.ask("set", d, c, "bandwidth", hz); }

    void setMasterClockRate(double rate) override { control.ask("set_master_clock", rate); }
    double getMasterClockRate() const override { return number("master_clock"); }
    Names listClockSources() const override { return names("sources", "clock"); }
    Names listTimeSources() const override { return names("sources", "time"); }
    void setClockSource(const std::string &source) override { control.ask("set_source", "clock", source); }
    void setTimeSource(const std::string &source) override { control.ask("set_source", "time", source); }
    Names listSensors() const override { return names("sensors"); }
    std::string readSensor(const std::string &name) const override { return control.ask("sensor", name); }
    std::string getClockSource() const override { return control.ask("source", "clock"); }
    std::string getTimeSource() const override { return control.ask("source", "time"); }
    long long getHardwareTime(const std::string &) const override { return std::stoll(control.ask("time")); }
    void setHardwareTime(long long, const std::string &what) override { control.ask("set_time", what); }

    Stream *setupStream(int d, const std::string &format, const std::vector<size_t> &channels,
                        const Kwargs &options) override {
        if (format != "CF32") throw std::runtime_error("unknown format");
        std::unique_ptr<Pipe> made(new Pipe{d, channels.size(), Line(port)});
        made->line.ask("setup", d, channels.size(), packed(options));
        return reinterpret_cast<Stream *>(made.release());
    }
    void closeStream(Stream *stream) override {
        pipe(stream).line.ask("close", pipe(stream).direction);
        delete &pipe(stream);
    }
    size_t getStreamMTU(Stream *stream) const override { return number("mtu", pipe(stream).direction); }
    int activateStream(Stream *stream, int flags, long long time, size_t) override {
        return control.exchange("", 0, "activate", pipe(stream).direction, flags, time).code;
    }
    int deactivateStream(Stream *stream, int, long long) override {
        return control.exchange("", 0, "deactivate", pipe(stream).direction).code;
    }
    int readStream(Stream *stream, void *const *buffers, size_t count, int &flags, long long &time, long us) override {
        const Reply reply = pipe(stream).line.exchange("", 0, "read", count, us);
        const size_t bytes = reply.body.size() / pipe(stream).channels;
        for (size_t c = 0; c < pipe(stream).channels; c++) std::memcpy(buffers[c], reply.body.data() + c * bytes, bytes);
        return unpack(reply, flags, time);
    }
    int writeStream(Stream *stream, const void *const *buffers, size_t count, int &flags, long long time, long) override {
        std::string data;
        for (size_t c = 0; c < pipe(stream).channels; c++)
            data.append(static_cast<const char *>(buffers[c]), count * SAMPLE_BYTES);
        return pipe(stream).line.exchange(data.data(), data.size(), "write", flags, time).code;
    }
    int readStreamStatus(Stream *, size_t &mask, int &flags, long long &time, long) override {
        const Reply reply = control.exchange("", 0, "status");
        if (!reply.body.empty()) mask = size_t(1) << std::stoi(reply.body);
        return unpack(reply, flags, time);
    }

private:
    template <typename... Words> double number(const Words &...words) const { return std::stod(control.ask(words...)); }

    template <typename... Words> Names names(const Words &...words) const {
        Names found;
        std::istringstream answer(control.ask(words...));
        for (std::string name; answer >> name;) found.push_back(name);
        return found;
    }

    static int unpack(const Reply &reply, int &flags, long long &time) {
        flags = reply.flags;
        time = reply.time;
        return reply.code;
    }

    int port;
    mutable Line control;
};

// It never searches: a virtual radio is found only by `addr=PORT` or `addr0=PORT`, on this host.
SoapySDR::KwargsList find(const Kwargs &arguments) {
    return arguments.count("addr") || arguments.count("addr0") ? SoapySDR::KwargsList{arguments} : SoapySDR::KwargsList{};
}

SoapySDR::Device *make(const Kwargs &arguments) {
    return new VirtualRadio(arguments, std::stoi(arguments.at(arguments.count("addr") ? "addr" : "addr0")));
}

const SoapySDR::Registry registry("afdm_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
