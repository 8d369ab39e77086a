/* What scale.py debugs: `crowd threads N`, `crowd memory GIB`, or `crowd libraries PATH...`. */
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Room for breakpoints. It is never executed. */
__asm__(".text\n.balign 16\nroom: .skip 65536");
extern const char room[];

static void *sleep_forever(void *unused) {
  for (;;) pause();
  return unused;
}

int main(int argc, char **argv) {
  pthread_attr_t small;
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, 128 << 10);
  if (!strcmp(argv[1], "threads"))
    for (long i = 1; i < atol(argv[2]); i++)
      if (pthread_create(&(pthread_t){0}, &small, sleep_forever, NULL)) abort();
  static char *heap;
  if (!strcmp(argv[1], "memory") && (heap = malloc(atol(argv[2]) << 30)))
    memset(heap, 1, atol(argv[2]) << 30);
  if (!strcmp(argv[1], "libraries"))
    for (int i = 2; i < argc; i++)
      if (!dlopen(argv[i], RTLD_NOW)) abort();
  printf("%p\n", room);
  fflush(stdout);
  sleep_forever(NULL);
}
