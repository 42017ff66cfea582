// The Python module. It knows nothing of torch: it takes addresses, sizes and strides.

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
  return is_fit(static_cast<Kernel>(kernel)) ? set.fit.at(dtype) : set.linear.at(dtype);
}

// A call that is complete but for its addresses. It also makes its outputs, which in Python would
// take as long as a small problem.
class Launch {
 public:
  // `layouts` has, for each output, None or the arguments that make `allocate` return it.
  Launch(int kernel, Index batch, const std::vector<Index>& operands,
         const std::vector<double>& options, std::size_t dtype, int team,
         std::size_t instruction_set, int threads, py::object allocate, py::tuple layouts)
      : call_(make_call(kernel_names, kernel, batch, operands, options)),
        run_(entry(*instruction_sets.at(instruction_set), kernel, dtype)),
        team_(static_cast<TeamKind>(team)),
        threads_(threads),
        inputs_(operands.size() / operand_fields - layouts.size()),
        element_bytes_(dtype_bytes[dtype]),
        allocate_(std::move(allocate)),
        layouts_(std::move(layouts)) {
    if (layouts_.size() > operands.size() / operand_fields)
      throw py::value_error("malformed kernel call");
  }

  // The leading arguments are the inputs. Those that are not empty have a `data_ptr` method.
  // Returns the outputs, followed by True if the kernel sounded its alarm.
  py::tuple operator()(const py::sequence& arguments) const {
    Call call = call_;
    bool alarm = false;
    call.alarm = &alarm;
    for (std::size_t i = 0; i < inputs_; ++i) {
      if (call.operands[i].rows) call.operands[i].data = address(py::object(arguments[i]));
    }
    py::tuple outputs(layouts_.size());
    for (std::size_t i = 0; i < layouts_.size(); ++i) {
      const py::object layout = layouts_[i];
      const py::object output =
          layout.is_none() ? layout
                           : checked(PyObject_Call(allocate_.ptr(), layout.ptr(), nullptr));
      outputs[i] = output;
      Operand& a = call.operands[inputs_ + i];
      if (a.rows == 0) continue;
      a.data = address(output);
      if (call.batch * a.rows * a.cols * element_bytes_ >= cpu::huge_pages_from) {
        cpu::advise_huge_pages(a.data, output.attr("nbytes").cast<std::size_t>());
      }
    }
    {
      py::gil_scoped_release release;
      run_(call, team_, threads_);
    }
    return alarm ? py::tuple(outputs + py::make_tuple(true)) : outputs;
  }

 private:
  static py::object checked(PyObject* result) {
    if (!result) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(result);
  }

  void* address(py::handle tensor) const {
    const py::object found = checked(PyObject_CallMethodNoArgs(tensor.ptr(), method_.ptr()));
    return reinterpret_cast<void*>(found.cast<std::uintptr_t>());
  }

  Call call_;
  cpu::Run run_;
  TeamKind team_;
  int threads_;
  std::size_t inputs_;
  Index element_bytes_;
  py::object allocate_;
  py::tuple layouts_;
  py::str method_ = py::reinterpret_steal<py::str>(PyUnicode_InternFromString("data_ptr"));
};

// Runs Python's signal handlers in the middle of a kernel.
void check_signals() {
  const py::gil_scoped_acquire held;
  if (PyErr_CheckSignals()) throw py::error_already_set();
}

}  // namespace

PYBIND11_MODULE(_C, module) {
  if (instruction_sets.empty()) throw py::import_error("they were built for another processor");
  module.attr("kernels") = kernel_names;
  py::dict sets;
  for (const auto* set : instruction_sets) sets[set->name] = set->vector_bytes;
  module.attr("instruction_sets") = sets;
  module.def("cache_bytes", cpu::cache_bytes);
  module.attr("openmp_names") = cpu::openmp_names;
  module.def("use_pool", cpu::use_pool);
  module.def("check_signals_on",
             [](std::uintptr_t thread) { cpu::poll_on(thread, check_signals); });
  py::class_<Launch>(module, "Launch", py::module_local())
      .def(py::init<int, Index, const std::vector<Index>&, const std::vector<double>&, std::size_t,
                    int, std::size_t, int, py::object, py::tuple>())
      .def("run", &Launch::operator());
}

}  // namespace fullqr
