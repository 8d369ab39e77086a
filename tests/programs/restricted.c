/* restricted seccomp|capability|admin PROGRAM [ARGUMENT]...: runs a program as a container would. */
#include "test.h"
#include <errno.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>

int main(int argc, char **argv)
{
    struct sock_filter no_ptrace[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof no_ptrace / sizeof *no_ptrace, no_ptrace};
    if (mode("seccomp"))
        check(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
    else
        check(prctl(PR_CAPBSET_DROP, mode("admin") ? CAP_SYS_ADMIN : CAP_SYS_PTRACE) == 0);
    execvp(argv[2], argv + 2);
    check(!"exec");
}
