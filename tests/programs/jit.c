/* Runs a copy of one of its functions from anonymous memory, and names it as a JIT compiler does. */
#include "test.h"
#include <sys/mman.h>

__attribute__((noipa)) void innermost(void) {}

__attribute__((noipa, section("model"))) int original(void (*callee)(void))
{
    callee();
    return 1;
}

extern char __start_model[], __stop_model[];

int main(void)
{
    size_t size = __stop_model - __start_model;
    char path[64], *code = mmap(0, size, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANON, -1, 0);
    check(code != MAP_FAILED);
    memcpy(code, __start_model, size);
    __builtin___clear_cache(code, code + size);
    snprintf(path, sizeof path, "/tmp/perf-%d.map", getpid());
    FILE *map = fopen(path, "w");
    fprintf(map, "%lx %zx stale\n%lx %zx JS:*handle \033[2J/srv/app.js:7\n", (long)code, size, (long)code, size);
    fclose(map);
    ((int (*)(void (*)(void)))(code + ((char *)original - __start_model)))(innermost);
    unlink(path);
}
