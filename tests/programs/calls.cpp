// Functions for the debugger to call, and an exception to catch.
#include "test.h"
#include <stdexcept>

struct Triple {
    long a, b, c;
};

double scale(double value, float factor)
{
    return value * factor;
}

long nine(long a, long b, long c, long d, long e, long f, long g, long h, long i)
{
    return a + b + c + d + e + f + g + h + 100 * i;
}

Triple triple(long first)
{
    return {first, first + 1, first + 2};
}

int crash()
{
    return *(volatile int *)0;
}

int main(int argc, char **argv)
{
    if (mode("read")) {
        char byte;
        ready();
        ssize_t count = read(0, &byte, 1);
        say("read gave %zd", count);
    }
    try {
        throw std::runtime_error("thrown");
    } catch (const std::exception &error) {
        say("%s", error.what());
    }
}
