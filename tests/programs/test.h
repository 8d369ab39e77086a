/* Shared by the test programs. Include it first. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* Prints a line at once, whatever standard output is. */
#define say(...) (printf(__VA_ARGS__), putchar('\n'), fflush(stdout))

#define check(condition) \
    ((condition) ? (void)0 : (say("check failed at line %d: %s", __LINE__, #condition), _exit(99)))

/* Tells the test that it may attach or interrupt. Yama would otherwise admit only an ancestor. */
static inline void ready(void)
{
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    say("ready");
}

/* Whether the program's first argument is `word`. */
#define mode(word) (argc > 1 && strcmp(argv[1], word) == 0)
