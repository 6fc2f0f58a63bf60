// Runs the jobs that emulated.py sends, on the build of the engine that its argument names.
#include <stdio.h>
#include <stdlib.h>

#include "machine.h"

#if defined(_WIN32)
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#define OPEN(path) LoadLibraryA(path)
#define SYMBOL(library, name) (void*)GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define OPEN(path) dlopen(path, RTLD_NOW)
#define SYMBOL dlsym
#endif

static void receive(void* place, size_t bytes) {
  if (fread(place, 1, bytes, stdin) != bytes) exit(0);
}

static int64_t number(void) {
  int64_t value;
  receive(&value, sizeof value);
  return value;
}

int main(int count, char** arguments) {
#if defined(_WIN32)
  _setmode(0, _O_BINARY);
  _setmode(1, _O_BINARY);
#endif
  void* library = count > 1 ? OPEN(arguments[1]) : NULL;
  if (!library) return 1;
  int (*widest)(void) = SYMBOL(library, "widest_vectors");
  int (*work)(Job*, Worker*, int64_t, int) = SYMBOL(library, "work");
  const char* (*routine_fault)(const Routine*) = SYMBOL(library, "check_routine");
  const char* (*job_fault)(const Job*, const Worker*) = SYMBOL(library, "check_job");
  int64_t width = widest();
  fwrite(&width, sizeof width, 1, stdout);

  // An image of memory: the job, the worker and all that they point to, with offsets for pointers.
  for (fflush(stdout);; fflush(stdout)) {
    width = number();
    int64_t size = number(), worker_at = number();
    char *room = malloc(size + 64), *image = room + (-(uintptr_t)room & 63);
    receive(image, size);
    for (int64_t pointers = number(); pointers; pointers--) {
      *(uintptr_t*)(image + number()) += (uintptr_t)image;
    }
    Job* job = (Job*)image;
    Worker* worker = (Worker*)(image + worker_at);
    if (routine_fault(job->routine) || job_fault(job, worker)) return 2;
    work(job, worker, INT64_MAX, (int)width);
    fwrite(image, 1, size, stdout);
    free(room);
  }
}
