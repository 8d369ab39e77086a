// Names for the symbol index to find and complete.
#include "test.h"

#define KEEP __attribute__((used, noinline))

KEEP void function(int, long) {}
KEEP void bubble(int) {}
KEEP void bubble(double) {}
int bubble_count = 1;
thread_local int per_thread = 2;

namespace A::B {
KEEP void func() {}
}
namespace B {
KEEP void func() {}
}
namespace ns {
namespace {
KEEP void hidden_one() {}
KEEP void hidden_two() {}
}
KEEP void overloaded(const char *) {}
KEEP void overloaded(unsigned long) {}
}

enum enum_test { ZERO, ONE };
template <enum_test> int foo() { return 0; }
template int foo<ZERO>();
template int foo<ONE>();
template <class T> void tmpl() {}
template void tmpl<int>();
template void tmpl<float>();

[[gnu::abi_tag("cxx11")]] KEEP void tagged(int) {}

struct S {
    template <class T> S(T, T) {}
    KEEP void operator()(int) {}
    KEEP bool operator<(const S &) const { return false; }
};

KEEP void ada_subprogram() __asm__("pck__inspect");
void ada_subprogram() {}
int ada_parameter __asm__("objL");
int latin_1 __asm__("caf\xe9\xff");
int utf_8 __asm__("na\xc3\xafve");

int main()
{
    S(1, 2)(3);
    bubble(4);
}
