// Runs the CPU kernels for a process on another architecture. Each request on stdin is a Request,
// the fields of its operands, its options, and the memory of each operand. The answer on stdout is
// that memory after the call.

#include <cstdio>
#include <vector>

#include "cpu/runtime.h"

using namespace fullqr;

struct Request {
  Index dtype, team, kernel, batch, operands, options;
};

template <class T>
bool read(T* values, std::size_t count) {
  return std::fread(values, sizeof(T), count, stdin) == count;
}

int main() {
  const cpu::InstructionSet& kernels = **cpu::instruction_sets();
  for (Request request; read(&request, 1);) {
    Call call{static_cast<int>(request.kernel), request.batch, {}, {}};
    for (Index i = 0, fields[operand_fields]; i < request.operands; ++i) {
      if (!read(fields, operand_fields)) return 1;
      call.operands[i] = read_operand(fields);  // with its bytes in place of its address
    }
    if (!read(call.options, request.options)) return 1;
    std::vector<std::vector<char>> memory;
    for (Operand& a : call.operands) {
      if (!a.data) continue;
      auto& block = memory.emplace_back(reinterpret_cast<std::size_t>(a.data));
      a.data = block.data();
      if (!read(block.data(), block.size())) return 1;
    }
    const cpu::Run run = is_fit(static_cast<Kernel>(call.kernel))
                             ? kernels.fit.at(request.dtype)
                             : kernels.linear.at(request.dtype);
    run(call, static_cast<TeamKind>(request.team), 1);
    for (const auto& block : memory) std::fwrite(block.data(), block.size(), 1, stdout);
    std::fflush(stdout);
  }
}
