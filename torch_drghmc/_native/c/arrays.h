// Reductions and indexing for the type T. Included once for each type.

#define F(name) JOIN(name, T)
#define PARTS (LANES / F(lanes))  // vectors in a slot
#define SLOT (LANES * (int64_t)sizeof(F(item)))
#define PLUS(a, b) wrapping(T, a, +, b)
#define TIMES(a, b) wrapping(T, a, *, b)
#define EACH_PART UNROLLED for (int part = 0; part < PARTS; part++)
// Rows of a matrix product that share each load of the vector, and their vectors in registers.
#define BLOCK_ROWS 4
#define TALL_ROWS (PARTS < 2 ? 8 : 4)  // Eight sums under way hide a multiplication's latency.
#define BLOCK_PARTS (PARTS < 2 ? 1 : 2)
// Longer sums are halved, so that their rounding error grows with the log of their length.
#define LONGEST_PLAIN_SUM 128

typedef struct {
  T part[PARTS];
} F(slot);

// The sum of a, or of a times b.
INLINE F(slot) F(plain_sum)(const char* a, const char* b, int64_t count, const int32_t* stride,
                            int uniform, int is_dot) {
  F(slot) even = {0}, odd = {0};
  int64_t a_stride = stride[1], b_stride = stride[2];
#define ADD_TERM(total)                                                       \
  EACH_PART {                                                                 \
    T term = F(load)(a, part * F(lanes), uniform & 2);                        \
    if (is_dot) term = TIMES(term, F(load)(b, part * F(lanes), uniform & 4)); \
    total.part[part] = PLUS(total.part[part], term);                          \
  }                                                                           \
  a += a_stride, b += b_stride;
  for (; count >= 2; count -= 2) {
    ADD_TERM(even)
    ADD_TERM(odd)
  }
  if (count) {
    ADD_TERM(even)
  }
  EACH_PART even.part[part] = PLUS(even.part[part], odd.part[part]);
  return even;
}

static void F(long_sum)(F(slot) * total, const char* a, const char* b, int64_t count,
                        const int32_t* stride, int uniform, int is_dot) {
  if (count <= LONGEST_PLAIN_SUM) {
    *total = F(plain_sum)(a, b, count, stride, uniform, is_dot);
    return;
  }
  F(slot) rest;
  int64_t half = count / 2;
  F(long_sum)(total, a, b, half, stride, uniform, is_dot);
  a += half * stride[1], b += half * stride[2];
  F(long_sum)(&rest, a, b, count - half, stride, uniform, is_dot);
  EACH_PART total->part[part] = PLUS(total->part[part], rest.part[part]);
}

INLINE void F(finish_sum)(char* slot, int lane, T total, int accumulate) {
  F(store)(slot, lane, accumulate ? PLUS(F(load)(slot, lane, 0), total) : total);
}

INLINE void F(sum_rows)(char* const* p, const Shape* shape, int64_t row, int uniform, int is_dot) {
  const int32_t *outer = shape->stride[RANK - 2], *inner = shape->stride[RANK - 1];
  int64_t count = shape->count[RANK - 1], rows = shape->count[RANK - 2];
  for (int accumulate = shape->accumulate; row < rows; row++) {
    const char *a = p[1] + row * outer[1], *b = p[2] + row * outer[2];
    F(slot) total, long_total;
    if (count <= LONGEST_PLAIN_SUM) {
      total = F(plain_sum)(a, b, count, inner, uniform, is_dot);
    } else {
      F(long_sum)(&long_total, a, b, count, inner, uniform, is_dot);
      total = long_total;
    }
    EACH_PART F(finish_sum)(p[0] + row * outer[0], part * F(lanes), total.part[part], accumulate);
  }
}

// Some rows of the matrix a, times the vector b.
INLINE void F(block)(char* const* p, const Shape* shape, int64_t first, int rows, int uniform) {
  const int32_t *outer = shape->stride[RANK - 2], *inner = shape->stride[RANK - 1];
  int64_t row_stride = outer[1], a_stride = inner[1], b_stride = inner[2];
  for (int lane = 0; lane < LANES; lane += BLOCK_PARTS * F(lanes)) {
    T total[TALL_ROWS * BLOCK_PARTS] = {0};
    const char *a = p[1] + first * row_stride, *b = p[2];
    for (int64_t k = shape->count[RANK - 1]; k > 0; k--, a += a_stride, b += b_stride) {
      UNROLLED for (int i = 0; i < rows * BLOCK_PARTS; i++) {
        int at = lane + i % BLOCK_PARTS * F(lanes);
        T entry = F(load)(a + i / BLOCK_PARTS * row_stride, at, uniform & 2);
        total[i] = PLUS(total[i], TIMES(entry, F(load)(b, at, uniform & 4)));
      }
    }
    UNROLLED for (int i = 0; i < rows * BLOCK_PARTS; i++) {
      char* slot = p[0] + (first + i / BLOCK_PARTS) * outer[0];
      F(finish_sum)(slot, lane + i % BLOCK_PARTS * F(lanes), total[i], shape->accumulate);
    }
  }
}

INLINE void F(products)(char* const* p, const Shape* shape, int uniform) {
  int64_t row = 0;
  if (!shape->stride[RANK - 2][2]) {
    int64_t rows = shape->count[RANK - 2];
    for (; row + TALL_ROWS <= rows; row += TALL_ROWS) F(block)(p, shape, row, TALL_ROWS, uniform);
    if (TALL_ROWS > BLOCK_ROWS && row + BLOCK_ROWS <= rows) {
      F(block)(p, shape, row, BLOCK_ROWS, uniform);
      row += BLOCK_ROWS;
    }
  }
  F(sum_rows)(p, shape, row, uniform, 1);
}

static void F(run_dot)(char* const* p, const Shape* shape) {
  if (!shape->uniform) {
    F(products)(p, shape, 0);
  } else if (shape->uniform == 2) {
    F(products)(p, shape, 2);
  } else if (shape->uniform == 4) {
    F(products)(p, shape, 4);
  } else {
    F(sum_rows)(p, shape, 0, shape->uniform, 1);
  }
}

static void F(run_sum)(char* const* p, const Shape* shape) {
  if (shape->uniform) {
    F(sum_rows)(p, shape, 0, 2, 0);
  } else {
    F(sum_rows)(p, shape, 0, 0, 0);
  }
}

static void F(run_largest)(char* const* p, const Shape* shape) {
  const int32_t *outer = shape->stride[RANK - 2], *inner = shape->stride[RANK - 1];
  for (int64_t row = 0; row < shape->count[RANK - 2]; row++) {
    for (int lane = 0; lane < LANES; lane += F(lanes)) {
      const char* a = p[1] + row * outer[1];
      T best = F(load)(a, lane, shape->uniform);
      for (int64_t k = 1; k < shape->count[RANK - 1]; k++) {
        T next = F(load)(a + k * inner[1], lane, shape->uniform);
        best = choose(T, (next > best) | (next != next), next, best);
      }
      F(store)(p[0] + row * outer[0], lane, best);
    }
  }
}

INLINE int64_t F(index_at)(const char* indices, int lane, const Shape* shape) {
  int32_t index;
  memcpy(&index, indices + lane * sizeof index, sizeof index);
  return index < shape->extent ? index : -1;
}

static void F(run_take)(char* const* p, const Shape* shape) {
  const int64_t item = sizeof(F(item));
  int uniform_table = shape->uniform & 2, uniform_index = shape->uniform & 4;
  EACH_ELEMENT(p, shape, {
    int64_t index = F(index_at)(b, 0, shape);
    if (uniform_index && index >= 0) {
      const char* entry = a + index * (uniform_table ? item : SLOT);
      EACH_PART F(store)(d, part * F(lanes), F(load)(entry, part * F(lanes), uniform_table));
      continue;
    }
    for (int lane = 0; lane < LANES; lane++) {
      index = F(index_at)(b, uniform_index ? 0 : lane, shape);
      if (index < 0) {
        memset(d + lane * item, 0xff, item);
      } else {
        memmove(d + lane * item, a + (uniform_table ? index : index * LANES + lane) * item, item);
      }
    }
  })
}

static void F(run_put)(char* const* p, const Shape* shape) {
  int uniform_value = shape->uniform & 2, uniform_index = shape->uniform & 4;
  int accumulate = shape->accumulate;
  EACH_ELEMENT(p, shape, {
    int64_t index = F(index_at)(b, 0, shape);
    if (uniform_index && index >= 0) {
      EACH_PART {
        T value = F(load)(a, part * F(lanes), uniform_value);
        F(finish_sum)(d + index * SLOT, part * F(lanes), value, accumulate);
      }
    }
    for (int lane = 0; lane < LANES && !uniform_index; lane++) {
      if ((index = F(index_at)(b, lane, shape)) < 0) continue;
      int first = lane - lane % F(lanes);
      T entry = F(load)(d + index * SLOT, first, 0), value = F(load)(a, first, uniform_value);
      entry[lane - first] = (accumulate ? PLUS(entry, value) : value)[lane - first];
      F(store)(d + index * SLOT, first, entry);
    }
  })
}
