// Instructions and ports are checked before they run, so that none can reach outside its memory.
#include <stddef.h>

#include "machine.h"
#include "operations.h"

enum { ITEM_none, ITEM_f32 = 4, ITEM_i32 = 4, ITEM_f32h = 4, ITEM_i32h = 4 };
enum { ITEM_f64 = 8, ITEM_i64 = 8 };

#define AS_ITEMS(name, D, A, B, C, result) {ITEM_##D, ITEM_##A, ITEM_##B, ITEM_##C},
static const int8_t ITEM_SIZES[][OPERANDS] = {ALL_OPERATIONS(AS_ITEMS)};

// Bit k says that operand k is a table of `extent` entries.
#define TABLE_IS_SOURCE(name, ...) [OP_##name] = 2,
#define TABLE_IS_DESTINATION(name, ...) [OP_##name] = 1,
static const int8_t TABLES[NUM_OPERATIONS] = {TAKES(TABLE_IS_SOURCE) PUTS(TABLE_IS_DESTINATION)
                                                  TAPES(TABLE_IS_DESTINATION)};

// Sizes are below this, so that no product or sum of a few of them overflows.
#define LIMIT INT32_MAX

static int within(int64_t value, int64_t least, int64_t most) {
  return least <= value && value <= most;
}

static const char* check_operand(const Routine* routine, const Instruction* instruction, int k,
                                 int64_t tiles) {
  const Shape* shape = &routine->shapes[instruction->shape];
  int uniform = shape->uniform >> k & 1;
  int64_t item = ITEM_SIZES[instruction->operation][k];
  if (uniform && (k == 0 || !item)) return "an operand cannot be in the data";
  int64_t size = uniform ? item : item * LANES;
  if (TABLES[instruction->operation] >> k & 1) size *= shape->extent;
  int64_t low = instruction->base[k], high = low + size;
  for (int level = 0; level <= RANK; level++) {
    int64_t reach = level < RANK ? (int64_t)(shape->count[level] - 1) * shape->stride[level][k]
                                 : (tiles - 1) * shape->step[k];
    if (!within(reach, -LIMIT, LIMIT)) return "an operand is out of bounds";
    *(reach < 0 ? &low : &high) += reach;
  }
  int64_t room = uniform ? routine->data_size : routine->workspace_size;
  return low < 0 || high > room ? "an operand is out of bounds" : NULL;
}

static const char* check_instruction(const Routine* routine, const Instruction* instruction,
                                     int64_t tiles) {
  if (!within(instruction->operation, 0, NUM_OPERATIONS - 1)) return "an operation is unknown";
  if (!within(instruction->shape, 0, routine->num_shapes - 1)) return "a shape is unknown";
  const Shape* shape = &routine->shapes[instruction->shape];
  if (shape->extent < 0 || !within(shape->uniform, 0, 15)) return "a shape is malformed";
  // The interpreter takes shape 0 for one slot of the workspace without looking.
  if (!instruction->shape && shape->uniform) return "a shape is malformed";
  for (int level = 0; level < RANK; level++) {
    if (shape->count[level] < 1) return "a shape is malformed";
  }
  const char* fault = NULL;
  for (int k = 0; k < OPERANDS && !fault; k++)
    fault = check_operand(routine, instruction, k, tiles);
  return fault;
}

static const char* check_code(const Routine* routine, int64_t begin, int64_t end) {
  const char* fault = NULL;
  for (int64_t at = begin; at < end && !fault; at++) {
    const Instruction* instruction = &routine->code[at];
    if (instruction->operation == OP_foreign && !instruction->shape) continue;
    if (instruction->operation == OP_call && !instruction->shape) {
      fault = routine->callee ? NULL : "a call has no callee";
    } else if (instruction->operation == OP_loop && !instruction->shape) {
      int64_t tiles = instruction->base[0], body = instruction->base[1];
      if (tiles < 1 || !within(body, 0, end - at - 1)) return "a loop is malformed";
      for (; body && !fault; body--)
        fault = check_instruction(routine, &routine->code[++at], tiles);
    } else {
      fault = check_instruction(routine, instruction, 1);
    }
  }
  return fault;
}

const char* check_routine(const Routine* routine) {
  const Routine* callee = routine->callee;
  if (!within(routine->prologue, 0, routine->length)) return "the prologue is malformed";
  if (!within(routine->workspace_size, 0, LIMIT)) return "the workspace is too large";
  if (callee && (callee->callee || callee->workspace_size > routine->workspace_size)) {
    return "the callee is malformed";
  }
  const char* fault = callee ? check_routine(callee) : NULL;
  if (!fault) fault = check_code(routine, 0, routine->prologue);
  return fault ? fault : check_code(routine, routine->prologue, routine->length);
}

const char* check_job(const Job* job, const Worker* worker) {
  int64_t room = job->routine->workspace_size, transfers = job->loads + job->stores;
  if (worker->workspace_size < room) return "the workspace is too small";
  if (job->loads < 0 || job->stores < 0 || job->records < 0) return "a job is malformed";
  if (job->done > room - 4 * LANES) return "a flag is out of bounds";
  if (job->records &&
      !(within(job->due, 0, room - 4 * LANES) && within(job->record_row, 0, room - 8 * LANES))) {
    return "a flag is out of bounds";
  }
  for (int64_t k = 0; k < transfers + job->records; k++) {
    const Port* port = &job->ports[k];
    if ((port->item_size != 4 && port->item_size != 8) || !within(port->count, 0, LIMIT)) {
      return "a port is malformed";
    }
    int64_t row_size = port->count * port->item_size;
    int64_t rows = k < transfers ? job->rows : job->record_rows;
    if (!within(port->offset, 0, room - row_size * LANES)) return "a port is out of bounds";
    if (row_size && rows > port->array_size / row_size) return "an array is too small";
  }
  return NULL;
}
