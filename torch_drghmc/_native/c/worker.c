// Takes rows through a routine. A lane whose row is done takes the next, so none waits for another.
#include <string.h>
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "machine.h"
#include "operations.h"

#define AS_NAME(name, ...) #name " "
const char* operation_names(void) { return ALL_OPERATIONS(AS_NAME) "loop call foreign"; }

// Tells a library that was built from other sources than those beside it.
#ifndef SOURCE_CHECKSUM
#define SOURCE_CHECKSUM 0
#endif
int source_checksum(void) { return SOURCE_CHECKSUM; }

// In bytes: the widest vectors that this processor has.
int widest_vectors(void) {
#if defined(__x86_64__)
  // __builtin_cpu_supports needs a runtime library that not every toolchain has.
  unsigned a, b, c, d, saved, high;
  const unsigned avx = bit_OSXSAVE | bit_AVX | bit_FMA;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx) return 16;
  __asm__("xgetbv" : "=a"(saved), "=d"(high) : "c"(0));  // the registers that the system saves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || (saved & 6) != 6) return 16;
  return (b & avx512) == avx512 && (saved & 0xe0) == 0xe0 ? 64 : 32;
#else
  return 16;
#endif
}

// The width must be at most widest_vectors(), which is too slow to ask at every call.
static Interpreter* interpreter_for(int width) {
#if defined(__x86_64__)
  if (width >= 32) return width >= 64 ? interpret_avx512 : interpret_avx2;
#endif
  (void)width;
  return interpret_baseline;
}

static inline void move_items(char* slots, char* row, int64_t count, size_t item, int inward) {
  for (int64_t k = 0; k < count; k++, slots += item * LANES, row += item) {
    memcpy(inward ? slots : row, inward ? row : slots, item);
  }
}

static inline void transfer(const Port* ports, int64_t count, char* workspace, int lane,
                            int64_t row, int inward) {
  for (const Port* port = ports; port < ports + count; port++) {
    if (!port->count) continue;
    char* slots = workspace + port->offset + lane * port->item_size;
    char* values = port->array + row * port->count * port->item_size;
    if (port->item_size == 4) {
      move_items(slots, values, port->count, 4, inward);
    } else {
      move_items(slots, values, port->count, 8, inward);
    }
  }
}

// Returns how many lanes have a row.
static int fill_idle_lanes(Job* job, Worker* worker) {
  int idle = 0;
  for (int lane = 0; lane < LANES; lane++) idle += worker->row[lane] < 0;
  if (!idle || __atomic_load_n(&job->next_row, __ATOMIC_RELAXED) >= job->rows) return LANES - idle;
  int64_t row = __atomic_fetch_add(&job->next_row, idle, __ATOMIC_RELAXED);
  for (int lane = 0; lane < LANES; lane++) {
    if (worker->row[lane] >= 0) continue;
    // Otherwise a lane that never gets a row would compute on zeros, whose logs are slow.
    if (row >= job->rows && worker->started == 1) {
      transfer(job->ports, job->loads, worker->workspace, lane, job->rows - 1, 1);
    }
    if (row >= job->rows) continue;
    transfer(job->ports, job->loads, worker->workspace, lane, row, 1);
    worker->row[lane] = row++;
    idle--;
  }
  worker->started = 2;
  return LANES - idle;
}

static int is_set(const char* mask, int lane) {
  int32_t value;
  memcpy(&value, mask + lane * sizeof value, sizeof value);
  return value != 0;
}

static void after_pass(Job* job, Worker* worker) {
  char* workspace = worker->workspace;
  const Port *stores = job->ports + job->loads, *records = stores + job->stores;
  int finished = 0;
  for (int lane = 0; lane < LANES; lane++) {
    if (worker->row[lane] < 0) continue;
    if (job->records && is_set(workspace + job->due, lane)) {
      int64_t row;
      memcpy(&row, workspace + job->record_row + lane * sizeof row, sizeof row);
      if (row >= 0 && row < job->record_rows) {
        transfer(records, job->records, workspace, lane, row, 0);
      }
    }
    if (job->done < 0 || is_set(workspace + job->done, lane)) {
      transfer(stores, job->stores, workspace, lane, worker->row[lane], 0);
      worker->row[lane] = -1;
      finished++;
    }
  }
  if (finished) __atomic_fetch_add(&job->finished_rows, finished, __ATOMIC_RELAXED);
}

// One pass, or the rest of one that was paused. Returns whether it has paused.
static int pass(Interpreter* interpret, const Routine* routine, Worker* worker) {
  int64_t* resume = worker->resume;
  int64_t outer = resume[0], inner = resume[1];
  resume[1] = 0;
  if (inner)
    interpret(routine->callee, inner, routine->callee->length, worker->workspace, resume + 1);
  if (resume[1]) return 1;
  resume[0] = 0;
  interpret(routine, outer ? outer : routine->prologue, routine->length, worker->workspace, resume);
  return resume[0] != 0;
}

// At most this many passes, after the checks. Returns whether there is more for this worker to do.
int work(Job* job, Worker* worker, int64_t passes, int width) {
  Interpreter* interpret = interpreter_for(width);
  const Routine *routine = job->routine, *callee = routine->callee;
  if (!worker->started) {
    for (int lane = 0; lane < LANES; lane++) worker->row[lane] = -1;
    if (callee) interpret(callee, 0, callee->prologue, worker->workspace, worker->resume);
    interpret(routine, 0, routine->prologue, worker->workspace, worker->resume);
    worker->resume[0] = worker->resume[1] = 0;
    worker->started = 1;
  }
  for (; worker->resume[0] || fill_idle_lanes(job, worker); passes--) {
    if (passes <= 0 || pass(interpret, routine, worker)) return 1;
    after_pass(job, worker);
  }
  return 0;
}
