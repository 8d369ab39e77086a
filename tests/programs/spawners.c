/* One thread vforks again and again, while another runs through a function without pause. */
#include "test.h"
#include <sys/mman.h>

volatile long never;
static volatile int finished;

__attribute__((noinline)) long hot(long value)
{
    return value * 3 + never;
}

/* Takes the page that a jump would lead to if only its first byte were written at `hot`. */
static void forbid_one_byte_jump(void)
{
    int32_t offset;
    memcpy(&offset, (char *)hot + 1, sizeof offset);
    uintptr_t page = ((uintptr_t)hot + 5 + offset) & -(uintptr_t)getpagesize();
    mmap((void *)page, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
}

static void *spawn(void *unused)
{
    for (int i = 0; i < 150; i++) {
        int status;
        pid_t child = vfork();
        if (child == 0) {
            usleep(200);
            _exit(hot(7));
        }
        check(child > 0 && waitpid(child, &status, 0) == child && status == 21 << 8);
    }
    finished = 1;
    return NULL;
}

int main(void)
{
    pthread_t thread;
    forbid_one_byte_jump();
    for (int i = 0; i < 200; i++)
        hot(i);
    pthread_create(&thread, NULL, spawn, NULL);
    while (!finished)
        check(hot(5) == 15);
    return 0;
}
