// The Python module of the CUDA back end. Importing it does not touch the driver.

#include <array>

#include "binding.h"
#include "cuda/plan.h"

namespace fullqr::cuda {
namespace {

const Names kernel_names{FULLQR_GPU_KERNELS(FULLQR_NAME)};

struct ForDtype {
  Plan (*plan)(const Call&, const Limits&);
  void (*enqueue)(const Launch&, const Limits&, void*);
};

const ForDtype& for_dtype(std::size_t dtype) {
#define FULLQR_TYPED(E) ForDtype{make_plan<E>, enqueue<E>},
  static constexpr std::array all{FULLQR_DTYPES(FULLQR_TYPED)};
#undef FULLQR_TYPED
  return all.at(dtype);
}

// The plan on a device with these limits, which need not be present.
Plan plan_for(int kernel, Index batch, const std::vector<Index>& operands,
              const std::vector<double>& options, std::size_t dtype, int multiprocessors,
              int shared_bytes) {
  return for_dtype(dtype).plan(make_call(kernel_names, kernel, batch, operands, options),
                               {multiprocessors, shared_bytes});
}

// `allocate(bytes)` returns the address of device memory that is safe to use on `stream`.
// `skipped` is 0, or the address of a bool for each problem.
Plan run(int kernel, Index batch, const std::vector<Index>& operands,
         const std::vector<double>& options, std::size_t dtype, int device, std::uintptr_t stream,
         const py::function& allocate, std::uintptr_t skipped) {
  const ForDtype& typed = for_dtype(dtype);
  const Call call = make_call(kernel_names, kernel, batch, operands, options);
  const Limits limits = use_device(device);
  const Plan plan = typed.plan(call, limits);
  const auto scratch = plan.scratch_bytes ? allocate(plan.scratch_bytes).cast<std::uintptr_t>() : 0;
  py::gil_scoped_release release;
  typed.enqueue(
      {call, plan, reinterpret_cast<void*>(scratch), reinterpret_cast<const bool*>(skipped)},
      limits, reinterpret_cast<void*>(stream));
  return plan;
}

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  module.attr("kernels") = kernel_names;
  py::class_<Plan>(module, "Plan", py::module_local())
      .def_readonly("team", &Plan::team)
      .def_readonly("blocks", &Plan::blocks)
      .def_readonly("threads", &Plan::threads)
      .def_readonly("shared_bytes", &Plan::shared_bytes)
      .def_readonly("scratch_bytes", &Plan::scratch_bytes);
  module.def("run", run, py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg(), py::arg(), py::arg("skipped") = 0);
  module.def("plan", plan_for);
}

}  // namespace fullqr::cuda
