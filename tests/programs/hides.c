/* hides HOW LIBRARY: loads a library so that its name is of no use to a debugger, and calls it. */
#include "test.h"
#include <dlfcn.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/sendfile.h>

volatile int wait_for_debugger;

static int copy(const char *path, int to)
{
    check(sendfile(to, open(path, O_RDONLY), NULL, 1 << 24) > 0);
    return to;
}

static void replace(const char *name)
{
    check(close(copy("/proc/self/exe", creat("other", 0755))) == 0 && rename("other", name) == 0);
}

int main(int argc, char **argv)
{
    char *name, *folder = getcwd(NULL, 0);
    if (mode("namespace")) {
        check(unshare(CLONE_NEWNS) == 0);
        mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL);
        check(mount("none", folder, "tmpfs", 0, NULL) == 0 && chdir(folder) == 0);
    }
    if (mode("undumpable"))
        prctl(PR_SET_DUMPABLE, 0);
    int relative = mode("relative") || mode("undumpable"), file = -1;
    if (mode("memfd") || mode("closed-memfd")) {
        file = copy(argv[2], memfd_create("library", 0));
        check(asprintf(&name, "/proc/self/fd/%d", file) > 0);
    } else {
        check(asprintf(&name, "%s/%s", relative ? "." : folder, mode("latin-1") ? "caf\xe9" : "lib") > 0);
        close(copy(argv[2], creat(name, 0755)));
    }
    void *library = dlopen(name, RTLD_NOW);
    check(library);

    if (mode("closed-memfd"))
        close(file);
    if (mode("deleted"))
        unlink(name);
    if (mode("moved"))
        check(rename(name, "aside") == 0);
    if (mode("replaced") || mode("moved") || mode("namespace"))
        replace(name);
    check(chdir("/") == 0);
    wait_for_debugger = argc > 3;
    ready();
    while (wait_for_debugger)
        usleep(1000);
    ((void (*)(int))dlsym(library, "set_in_library"))(7);
}
