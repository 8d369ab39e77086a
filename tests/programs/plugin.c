/* A library with a hot function, for spin.c to load and unload. */
static volatile long factor = 3;

long plugin_hot(long i)
{
    return i * factor + 1;
}
