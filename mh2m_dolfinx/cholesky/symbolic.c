/* The pattern of the Cholesky factor of T' K T, in panels of columns that have the same rows. */
#include "lanes.h"

typedef struct {
  uint64_t *words;
  int64_t last_word; /* none after it has a member */
} RowSet;

/* Returns whether the row is new. */
INLINE int64_t insert(RowSet *set, int64_t row) {
  uint64_t before = set->words[row / 64];
  set->last_word = MAX(set->last_word, row / 64);
  return (set->words[row / 64] |= (uint64_t)1 << (row & 63)) != before;
}

/* Inserts row i if column j has such a row, and else j, which spares a branch. */
INLINE int64_t insert_below(const SymbolicFactor *symbolic, int64_t i, int64_t j, RowSet *set) {
  return insert(set, (uint64_t)(i - j) < (uint64_t)(symbolic->size - j) ? i : j);
}

/* Inserts the rows of column j of T' K T from the diagonal down, and counts the new ones. */
INLINE int64_t insert_column(const SymbolicFactor *symbolic, int64_t j, RowSet *set) {
  const Sparse *T = symbolic->basis, *columns = symbolic->basis_transposed;
  const NodeGraph *graph = symbolic->graph;
  int64_t added = insert(set, j);
  FOR_RANGE(k, columns->starts[j], columns->starts[j + 1]) {
    int32_t a = columns->columns[k];
    FOR_RANGE(m, graph->starts[a], graph->starts[a + 1]) {
      int32_t b = graph->neighbours[m];
      if (!T->values)
        added += insert_below(symbolic, T->columns[b], j, set);
      else
        FOR_RANGE(n, T->starts[b], T->starts[b + 1])
          added += insert_below(symbolic, T->columns[n], j, set);
    }
  }
  return added;
}

/* Fills first_column, first_row, first_value and rows, and counts the panels. Returns 0 if there
 * are more than `capacity` rows.
 *
 * Column j has the rows of that column of the matrix, and those of its children: the columns whose
 * first row below the diagonal is j. The columns that are kept form a dense triangle. */
int64_t find_panels(const SymbolicFactor *symbolic, int64_t max_width, int64_t capacity) {
  int64_t size = symbolic->size, n = symbolic->num_eliminated, count = 0;
  int64_t *first_column = symbolic->first_column, *first_row = symbolic->first_row;
  int32_t *rows = symbolic->rows;
  SCRATCH(uint64_t, words, size / 64 + 1);
  /* The panels that wait for each column, as linked lists that count from 1. */
  SCRATCH(int32_t, last_child, size);
  SCRATCH(int32_t, earlier_child, size);
  RowSet set = {words, 0}; /* the rows of the latest panel */
  first_row[0] = 0;
  FOR(j, n) {
    int64_t s = count - 1, width = count ? j - first_column[s] : 0;
    int64_t parent =
        count && first_row[s] + width < first_row[count] ? rows[first_row[s] + width] : -1;
    if (parent != j) {
      if (parent >= 0) {
        earlier_child[s] = last_child[parent];
        last_child[parent] = s + 1;
      }
      FOR_RANGE(w, j / 64, set.last_word + 1) words[w] = 0;
      set.last_word = 0;
    }
    int64_t added = insert_column(symbolic, j, &set);
    first_column[count] = j;
    for (int64_t child = last_child[j] - 1; child >= 0; child = earlier_child[child] - 1)
      FOR_RANGE(k, first_row[child] + first_column[child + 1] - first_column[child],
                first_row[child + 1])
        added += insert(&set, rows[k]);
    if (!added && width < max_width)
      continue;

    int64_t end = first_row[count];
    if (end + size - j > capacity)
      return 0;
    words[j / 64] &= ~(uint64_t)0 << (j & 63);
    FOR_RANGE(w, j / 64, set.last_word + 1)
      for (uint64_t left = words[w]; left; left &= left - 1)
        rows[end++] = 64 * w + __builtin_ctzll(left);
    first_row[++count] = end;
  }
  for (int64_t j = n; j < size; j += max_width) {
    if (first_row[count] + size - j > capacity)
      return 0;
    FOR(i, size - j) rows[first_row[count] + i] = j + i;
    first_column[count] = j;
    first_row[count + 1] = first_row[count] + size - j;
    count++;
  }
  first_column[count] = size;
  symbolic->first_value[0] = 0;
  FOR(s, count)
    symbolic->first_value[s + 1] =
        symbolic->first_value[s] +
        (first_row[s + 1] - first_row[s]) * (first_column[s + 1] - first_column[s]);
  return count;
}

/* Fills first_update and updates: for each panel, the stretches of rows of earlier panels that lie
 * in its columns. There are fewer of them than rows. */
int64_t list_updates(const SymbolicFactor *symbolic) {
  const int64_t *first_column = symbolic->first_column, *first_row = symbolic->first_row;
  int64_t num_panels = symbolic->num_supernodes, count = 0;
  SCRATCH(int32_t, panel_of, symbolic->size);
  SCRATCH(int64_t, next, num_panels + 1);
  SCRATCH(int32_t, found, 2 * first_row[symbolic->num_factored] + 2); /* (source, begin) */
  FOR(s, num_panels)
    FOR_RANGE(j, first_column[s], first_column[s + 1]) panel_of[j] = s;
  FOR(s, symbolic->num_factored) {
    int32_t previous = s;
    FOR_RANGE(k, first_row[s] + first_column[s + 1] - first_column[s], first_row[s + 1]) {
      int32_t target = panel_of[symbolic->rows[k]];
      found[2 * count] = s;
      found[2 * count + 1] = k - first_row[s];
      count += target != previous;
      next[target + 1] += target != previous;
      previous = target;
    }
  }
  found[2 * count] = -1;
  FOR(s, num_panels) next[s + 1] += next[s];
  memcpy(symbolic->first_update, next, (num_panels + 1) * sizeof(int64_t));
  FOR(k, count) {
    int32_t s = found[2 * k], begin = found[2 * k + 1];
    int32_t *update =
        symbolic->updates + 3 * next[panel_of[symbolic->rows[first_row[s] + begin]]]++;
    update[0] = s;
    update[1] = begin;
    update[2] = found[2 * k + 2] == s ? found[2 * k + 3] : first_row[s + 1] - first_row[s];
  }
  return count;
}
