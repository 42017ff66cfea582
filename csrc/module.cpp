// The Python module. It knows nothing of torch: it takes addresses, sizes and strides.

#include <array>
#include <vector>

#include "binding.h"
#include "cpu/runtime.h"
#include "fit/dispatch.h"

namespace fullqr {
namespace {

#define FULLQR_NAME(name) #name,
const std::vector<const char*> fit_kernel_names{FULLQR_FIT_KERNELS(FULLQR_NAME)};
#undef FULLQR_NAME

const std::vector<const cpu::InstructionSet*> instruction_sets = [] {
  std::vector<const cpu::InstructionSet*> sets;
  for (auto set = cpu::instruction_sets(); *set; ++set) sets.push_back(*set);
  return sets;
}();

void run_cpu(int kernel, Index batch, const std::vector<Index>& operands,
             const std::vector<double>& options, std::size_t dtype, int team,
             std::size_t instruction_set, int threads) {
  const Call call = make_call(kernel, batch, operands, options);
  const auto run = instruction_sets.at(instruction_set)->run[dtype];
  py::gil_scoped_release release;
  run(call, static_cast<cpu::TeamKind>(team), threads);
}

void run_fit(int kernel, Index batch, const std::vector<Index>& operands,
             const std::vector<double>& options, int dtype, std::size_t instruction_set,
             int threads) {
  if (kernel >= static_cast<int>(fit_kernel_names.size())) throw py::value_error("no such kernel");
  const Call call = make_call(kernel, batch, operands, options);
  const cpu::InstructionSet& set = *instruction_sets.at(instruction_set);
  py::gil_scoped_release release;
  fit::run(call, set, static_cast<cpu::Dtype>(dtype), threads);
}

}  // namespace

PYBIND11_MODULE(_C, module) {
  module.attr("kernels") = kernel_names;
  py::dict sets;
  for (const auto* set : instruction_sets) sets[set->name] = set->vector_bytes;
  module.attr("instruction_sets") = sets;
  module.def("cache_bytes", cpu::cache_bytes);
  module.def("advise_huge_pages", [](std::uintptr_t data, std::size_t bytes) {
    cpu::advise_huge_pages(reinterpret_cast<void*>(data), bytes);
  });
  module.def("run_cpu", run_cpu);
  module.attr("fit_kernels") = fit_kernel_names;
  module.def("run_fit", run_fit);
}

}  // namespace fullqr
