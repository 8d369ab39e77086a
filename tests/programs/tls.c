/* Gives each thread its own values in thread-locals: its own, a linked library's, a loaded one's. */
#include "test.h"
#include <dlfcn.h>

__thread int own = 1;
__thread long aligned __attribute__((aligned(64)));
void set_in_library(int value) __attribute__((weak));
static void (*set_in_plugin)(int);

void values_set(void) {}

static void set_values(int base)
{
    own = base + 1;
    aligned = base + 2;
    if (set_in_library)
        set_in_library(base + 3);
    if (set_in_plugin)
        set_in_plugin(base + 4);
}

static void *work(void *unused)
{
    set_values(200);
    values_set();
    return NULL;
}

int main(int argc, char **argv)
{
#ifndef STATIC
    if (argc > 1) {
        void *plugin = dlopen(argv[1], RTLD_NOW);
        check(plugin);
        set_in_plugin = dlsym(plugin, "set_in_plugin");
    }
#endif
    set_values(100);
    pthread_t worker;
    pthread_create(&worker, NULL, work, NULL);
    pthread_join(worker, NULL);
}
