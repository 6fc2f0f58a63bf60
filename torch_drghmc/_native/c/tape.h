// A tape for the real type T: each row updates one entry of a table from two others.
// _density/tapes.py makes the rows, and has the same kinds. Included once for each type.

#ifndef KIND_SHIFT
// A row's first word has its destination, then its kind, and then whether the entry starts at zero.
#define KIND_SHIFT 28
#define FROM_ZERO (1u << 30)
enum { ROW_add, ROW_subtract, ROW_inverse_root, ROW_root_gradient };

INLINE uint32_t word_at(const char* place) {
  uint32_t word;
  memcpy(&word, place, sizeof word);
  return word;
}
#endif

// Rows with one first word are summed in registers. An index out of range counts as the last.
static void F(run_tape)(char* const* p, const Shape* shape) {
  if (!shape->extent) return;
  const uint32_t last = shape->extent - 1;
  const int32_t* by = shape->stride[RANK - 1];
  const int64_t head_by = by[1], left_by = by[2], right_by = by[3];
  const char *heads = p[1], *lefts = p[2], *rights = p[3];
  char* table = p[0];
#define ENTRY(index) (table + ((index) < last ? (index) : last) * SLOT)
  for (int64_t rows = shape->count[RANK - 1]; rows;) {
    uint32_t head = word_at(heads), kind = head >> KIND_SHIFT & 3;
    F(slot) total = {0};
    do {
      uint32_t left = word_at(lefts), right = word_at(rights);
      const char *one = ENTRY(left), *other = ENTRY(right);
      EACH_PART {
        T x = F(load)(one, part * F(lanes), 0), y = F(load)(other, part * F(lanes), 0);
        if (__builtin_expect(kind < ROW_inverse_root, 1)) {
          total.part[part] += x * y;
        } else {
          total.part[part] +=
              kind == ROW_inverse_root ? 1 / F(root)(F(magnitude)(x)) : x * x * (x * y) / 2;
        }
      }
      heads += head_by, lefts += left_by, rights += right_by;
    } while (--rows && word_at(heads) == head);
    uint32_t place = head & ((1u << KIND_SHIFT) - 1);
    char* entry = ENTRY(place);
    EACH_PART {
      T term = kind & 1 ? -total.part[part] : total.part[part];
      F(finish_sum)(entry, part * F(lanes), term, !(head & FROM_ZERO));
    }
  }
#undef ENTRY
}
