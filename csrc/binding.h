// What the Python modules of the two back ends share.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <vector>

#include "kernels/table.h"

namespace fullqr {

namespace py = pybind11;

// The names of a module's kernels: Names{FULLQR_CPU_KERNELS(FULLQR_NAME)}.
using Names = std::vector<const char*>;
#define FULLQR_NAME(name) #name,

// `operands` has the fields of each Operand in turn.
inline Call make_call(const Names& names, int kernel, Index batch,
                      const std::vector<Index>& operands, const std::vector<double>& options) {
  if (kernel < 0 || kernel >= static_cast<int>(names.size()) || batch < 1 ||
      operands.size() > operand_fields * Call::max_operands || options.size() > Call::max_options) {
    throw py::value_error("malformed kernel call");
  }
  Call call{kernel, batch, {}, {}};
  for (std::size_t i = 0; i < operands.size() / operand_fields; ++i) {
    call.operands[i] = read_operand(&operands[operand_fields * i]);
  }
  std::copy(options.begin(), options.end(), call.options);
  return call;
}

}  // namespace fullqr
