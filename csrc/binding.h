// What the Python modules of the two back ends share.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <vector>

#include "call.h"

namespace fullqr {

namespace py = pybind11;

#define FULLQR_NAME(name) #name,
inline const std::vector<const char*> kernel_names{FULLQR_KERNELS(FULLQR_NAME)};
#undef FULLQR_NAME

// `operands` has the six fields of each Operand in turn.
inline Call make_call(int kernel, Index batch, const std::vector<Index>& operands,
                      const std::vector<double>& options) {
  if (kernel < 0 || kernel >= static_cast<int>(kernel_names.size()) || batch < 1 ||
      operands.size() > 6 * Call::max_operands || options.size() > Call::max_options) {
    throw py::value_error("malformed kernel call");
  }
  Call call{kernel, batch, {}, {}};
  for (std::size_t i = 0; i < operands.size() / 6; ++i) {
    const Index* field = &operands[6 * i];
    call.operands[i] = {
        reinterpret_cast<void*>(field[0]), field[1], field[2], field[3], field[4], field[5]};
  }
  std::copy(options.begin(), options.end(), call.options);
  return call;
}

}  // namespace fullqr
