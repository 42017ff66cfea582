// Runs the CPU kernels for a process on another architecture. Each request on stdin is a Request
// and then the memory of each operand. The answer on stdout is that memory after the call.

#include <cstdio>
#include <vector>

#include "cpu/runtime.h"

using namespace fullqr;

struct Request {
  Index dtype, team;
  Call call;  // with the bytes of each operand in place of its address
};

int main() {
  const cpu::InstructionSet& kernels = **cpu::instruction_sets();
  for (Request request; std::fread(&request, sizeof request, 1, stdin) == 1;) {
    Call& call = request.call;
    std::vector<std::vector<char>> memory;
    for (Operand& a : call.operands) {
      if (!a.data) continue;
      auto& block = memory.emplace_back(reinterpret_cast<std::size_t>(a.data));
      a.data = block.data();
      if (std::fread(a.data, block.size(), 1, stdin) != 1) return 1;
    }
    const cpu::Run run = is_fit(static_cast<Kernel>(call.kernel))
                             ? kernels.fit.at(request.dtype)
                             : kernels.linear.at(request.dtype);
    run(call, static_cast<TeamKind>(request.team), 1);
    for (const auto& block : memory) std::fwrite(block.data(), block.size(), 1, stdout);
    std::fflush(stdout);
  }
}
