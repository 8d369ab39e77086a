/* Loads a library, in a new namespace too, calls each copy, and unloads them. */
#include "test.h"
#include <dlfcn.h>

void loaded(void) {}
void unloaded(void) {}

int main(int argc, char **argv)
{
    void *copies[] = {dlopen(argv[1], RTLD_NOW), dlmopen(LM_ID_NEWLM, argv[1], RTLD_NOW)};
    check(copies[0] && copies[1]);
    loaded();
    for (int i = 0; i < 2; i++) {
        ((void (*)(int))dlsym(copies[i], "set_in_library"))(i);
        dlclose(copies[i]);
    }
    unloaded();
}
