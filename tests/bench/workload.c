/* The program that race.py debugs. argv[1] picks the work; each mode prints a
   checksum, so a stub that disturbs the program is caught. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

struct table { long cell[512]; } table __attribute__((aligned(4096)));
unsigned char *blob;
long count, result;
static pthread_barrier_t all_started;

void ready(void) {}
void done(void) {}
long hot(long i) { return i * 3 + 1; }

static void *call_hot(void *sum) {
  for (long i = 0; i < count; i++) *(long *)sum += hot(i);
  return NULL;
}

static void *sleep_forever(void *unused) {
  pthread_barrier_wait(&all_started);
  for (;;) pause();
  return unused;
}

static void call_hot_in_threads(void) {
  pthread_t thread[8];
  long sum[8] = {0};
  for (int t = 0; t < 8; t++) pthread_create(&thread[t], NULL, call_hot, &sum[t]);
  for (int t = 0; t < 8; t++) pthread_join(thread[t], NULL), result += sum[t];
}

static void start_sleepers(void) {
  pthread_attr_t small;
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, 128 << 10);
  pthread_barrier_init(&all_started, NULL, count + 1);
  for (long t = 0; t < count; t++) {
    pthread_t thread;
    if (pthread_create(&thread, &small, sleep_forever, NULL)) abort();
  }
  pthread_barrier_wait(&all_started);
}

static void fill_blob(void) {
  unsigned long x = 88172645463325252UL;
  blob = malloc(count);
  for (long i = 0; i < count; i++) x ^= x << 13, x ^= x >> 7, x ^= x << 17, blob[i] = x;
}

void one_line_loop(void) {
  for (long i = 0; i < count; i++) result += i;
}

void write_table_late(void) {
  long sum = 0;
  for (long i = 0; i < count; i++) sum += i;
  table.cell[300] = result = sum;
}

long look_up(const char *key, double share, long turn) { return *key + turn * (share > 1); }

/* The most lenient seccomp filter there is. The stub cannot know that without reading it. */
static void confine(void) {
  struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){1, &allow})) abort();
}

static void handle_and_block_faults(void) {
  sigset_t faults;
  sigemptyset(&faults);
  sigaddset(&faults, SIGSEGV);
  signal(SIGSEGV, exit);
  sigprocmask(SIG_BLOCK, &faults, NULL);
}

long descend(int depth) {
  if (depth) return descend(depth - 1) + 1;
  for (long i = 0; i < count; i++) {
    result += i;
    result ^= hot(i);
  }
  return 0;
}

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  const char *mode = argv[1];
  count = atol(argv[2]);
  if (!strcmp(mode, "sleepers")) start_sleepers();
  if (!strcmp(mode, "blob")) fill_blob();
  if (!strcmp(mode, "confined")) confine();
  if (!strcmp(mode, "deaf")) handle_and_block_faults();
  ready();
  if (strstr("keys confined deaf", mode))
    for (long turn = 0; turn < count; turn++)
      result += look_up(turn + 1 < count ? "alpha" : "omega", turn / 4.0, turn);
  if (!strcmp(mode, "hot") || !strcmp(mode, "sleepers")) call_hot(&result);
  if (!strcmp(mode, "hot8")) call_hot_in_threads();
  if (!strcmp(mode, "line")) one_line_loop();
  if (!strcmp(mode, "table")) write_table_late();
  if (!strcmp(mode, "deep")) descend(20);
  done();
  printf("checksum %ld\n", result);
  return 0;
}
