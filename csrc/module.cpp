// The Python module. It knows nothing of torch: it takes addresses, sizes and strides.

#include <array>
#include <vector>

#include "binding.h"
#include "cpu/runtime.h"

namespace fullqr {
namespace {

const Names kernel_names{FULLQR_CPU_KERNELS(FULLQR_NAME)};

const std::vector<const cpu::InstructionSet*> instruction_sets = [] {
  std::vector<const cpu::InstructionSet*> sets;
  for (auto set = cpu::instruction_sets(); *set; ++set) sets.push_back(*set);
  return sets;
}();

cpu::Run entry(const cpu::InstructionSet& set, int kernel, std::size_t dtype) {
  const auto fits = Names{FULLQR_FIT_KERNELS(FULLQR_NAME)}.size();
  return kernel + fits < kernel_names.size() ? set.linear.at(dtype) : set.fit.at(dtype);
}

// A call that is complete but for its addresses.
class Launch {
 public:
  Launch(int kernel, Index batch, const std::vector<Index>& operands,
         const std::vector<double>& options, std::size_t dtype, int team,
         std::size_t instruction_set, int threads)
      : call_(make_call(kernel_names, kernel, batch, operands, options)),
        run_(entry(*instruction_sets.at(instruction_set), kernel, dtype)),
        team_(static_cast<cpu::TeamKind>(team)),
        threads_(threads) {}

  // Takes an object with a `data_ptr` method for each operand that is not empty.
  void operator()(const py::tuple& operands) const {
    Call call = call_;
    for (std::size_t i = 0; i < std::min<std::size_t>(operands.size(), Call::max_operands); ++i) {
      if (call.operands[i].rows == 0) continue;
      call.operands[i].data = reinterpret_cast<void*>(operands[i].attr(method_)().cast<Index>());
    }
    py::gil_scoped_release release;
    run_(call, team_, threads_);
  }

 private:
  Call call_;
  cpu::Run run_;
  cpu::TeamKind team_;
  int threads_;
  py::str method_{"data_ptr"};
};

}  // namespace

PYBIND11_MODULE(_C, module) {
  if (instruction_sets.empty()) throw py::import_error("they were built for another processor");
  module.attr("kernels") = kernel_names;
  py::dict sets;
  for (const auto* set : instruction_sets) sets[set->name] = set->vector_bytes;
  module.attr("instruction_sets") = sets;
  module.def("cache_bytes", cpu::cache_bytes);
  module.def("advise_huge_pages", [](std::uintptr_t data, std::size_t bytes) {
    cpu::advise_huge_pages(reinterpret_cast<void*>(data), bytes);
  });
  py::class_<Launch>(module, "Launch", py::module_local())
      .def(py::init<int, Index, const std::vector<Index>&, const std::vector<double>&, std::size_t,
                    int, std::size_t, int>())
      .def("run", &Launch::operator());
}

}  // namespace fullqr
