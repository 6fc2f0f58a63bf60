// The formats that Python and the interpreter share. library.py mirrors them.
#pragma once

#include <stdint.h>

// A slot holds one scalar for each of this many rows, which run in lockstep.
#define LANES 16
#define OPERANDS 4  // the destination, then up to three sources
#define RANK 4      // nested loops of an instruction, the innermost last

// How an instruction walks its operands. Offsets, strides and steps are in bytes.
typedef struct {
  int32_t uniform;     // bit k: operand k is a scalar in the data, not a slot in the workspace
  int32_t accumulate;  // a reduction adds to its destination
  int32_t extent;      // entries of the table that is indexed
  int32_t count[RANK];
  int32_t stride[RANK][OPERANDS];
  int32_t step[OPERANDS];  // from one tile of a loop to the next
} Shape;

// Shape 0 is a single slot. A loop has its tiles in base[0], and its body's length in base[1].
// A foreign instruction pauses the worker, and has the number of what Python is to run in base[0].
typedef struct {
  int32_t operation;
  int32_t shape;
  int32_t base[OPERANDS];
} Instruction;

typedef struct Routine {
  const Instruction* code;
  const Shape* shapes;
  const char* data;
  const struct Routine* callee;  // what `call` runs, in the same workspace
  int64_t length;
  int64_t prologue;  // the first instructions, which depend on the data alone
  int64_t num_shapes;
  int64_t data_size;
  int64_t workspace_size;
} Routine;

// Consecutive slots, and an array with their values for each row.
typedef struct {
  char* array;
  int64_t array_size;
  int64_t offset;
  int64_t count;
  int64_t item_size;
} Port;

// Each row is loaded into a lane, passed through the routine until it is done, and stored.
typedef struct {
  const Routine* routine;
  const Port* ports;  // loads, then stores, then records
  int64_t loads, stores, records;
  int64_t done;        // offset of a mask; negative if one pass finishes a row
  int64_t due;         // offset of a mask: this pass has something to record
  int64_t record_row;  // offset of an int64: where to record it
  int64_t rows, record_rows;
  int64_t next_row, finished_rows;  // shared by the workers
} Job;

// One thread's part in a job.
typedef struct {
  char* workspace;
  int64_t workspace_size;
  int64_t started;
  int64_t row[LANES];  // negative in an idle lane
  int64_t resume[2];  // while paused, the next instruction of the routine and of its callee; else 0
} Worker;

// It stops early at a foreign instruction, and then sets `resume`, which is otherwise left alone.
typedef void Interpreter(const Routine* routine, int64_t begin, int64_t end, char* workspace,
                         int64_t* resume);

Interpreter interpret_baseline;
#if defined(__x86_64__)
Interpreter interpret_avx2, interpret_avx512;
#endif

// Null if every access is within bounds, and otherwise the fault.
const char* check_routine(const Routine* routine);
const char* check_job(const Job* job, const Worker* worker);
