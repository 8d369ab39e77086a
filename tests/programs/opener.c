/* opener LIBRARY...: loads each library, says that it is ready, and waits.
   opener contained DIR LIBRARY: loads a copy that exists only in its own mount namespace. */
#include "test.h"
#include <dlfcn.h>
#include <sched.h>
#include <sys/mount.h>

void loaded(void) {}

int main(int argc, char **argv)
{
    if (mode("contained")) {
        char *command;
        check(unshare(CLONE_NEWNS) == 0);
        /* This fails where the root is no mount point, and then nothing is shared anyway. */
        mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL);
        check(mount("none", argv[2], "tmpfs", 0, NULL) == 0);
        check(asprintf(&command, "cp %s %s/inside.so", argv[3], argv[2]) > 0 && !system(command));
        check(asprintf(&argv[1], "%s/inside.so", argv[2]) > 0);
        argc = 2;
    }
    for (int i = 1; i < argc; i++)
        if (!dlopen(argv[i], RTLD_LAZY))
            return say("%s", dlerror()), 1;
    loaded();
    ready();
    for (;;)
        pause();
}
