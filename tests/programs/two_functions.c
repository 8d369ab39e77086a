/* A library with a public function and a private one, which -DPRIVATE=NAME renames. */
#ifndef PRIVATE
#define PRIVATE plugin_private
#endif

__attribute__((noinline)) static int PRIVATE(int value)
{
    return value + 1;
}

int plugin_public(int value)
{
    return PRIVATE(value);
}
