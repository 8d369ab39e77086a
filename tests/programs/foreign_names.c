/* The names that GNAT and Go give to functions, and a C name that looks like GNAT's. */
#define NAMED(function, name) __attribute__((noipa)) void function(void) __asm__(name); void function(void)

volatile int work;

NAMED(futex, "runtime.futex.abi0") { work++; }
NAMED(poll, "uv__io_poll") { futex(); work++; }
NAMED(inspect, "work__pck__inspect.5") { poll(); work++; }
NAMED(overload, "work__pck__inspect__2.4.constprop.0") { inspect(); work++; }

int main(void)
{
    overload();
    return 0;
}
