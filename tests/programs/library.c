/* A shared library with one thread-local. -DPLUGIN gives its symbols other names. */
#ifdef PLUGIN
#define in_library in_plugin
#define set_in_library set_in_plugin
#endif

__thread int in_library = -1;

void set_in_library(int value)
{
    in_library = value;
}
