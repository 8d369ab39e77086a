/* contained DIR: moves into a mount namespace of its own, where DIR is a fresh file system that
   holds a file and an absolute link to it. */
#include "test.h"
#include <sched.h>
#include <sys/mount.h>

int main(int argc, char **argv)
{
    char *path;
    check(unshare(CLONE_NEWNS) == 0);
    /* This fails where the root is no mount point, and then nothing is shared anyway. */
    mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL);
    check(mount("none", argv[1], "tmpfs", 0, NULL) == 0);
    check(chdir(argv[1]) == 0 && asprintf(&path, "%s/file", argv[1]) > 0);
    FILE *file = fopen(path, "w");
    fputs("inside", file);
    fclose(file);
    check(symlink(path, "link") == 0);
    ready();
    pause();
}
