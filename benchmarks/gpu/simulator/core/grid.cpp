// Runs a launch: starts its blocks, and gives their warps turns as the schedule says.
#include <numeric>
#include <random>

#include "warps.h"

namespace ptx {
namespace {

class Grid {
 public:
  Grid(const Launch& launch, Memory& memory)
      : launch_(launch), schedule_(launch.schedule), memory_(memory), random_(schedule_.seed) {
    unstarted_.resize(launch.blocks);
    std::iota(unstarted_.begin(), unstarted_.end(), 0);
  }

  void run() {
    while (!unstarted_.empty() || !resident_.empty()) {
      while (!unstarted_.empty() && int(resident_.size()) < schedule_.resident) start_block();
      const bool has_run = give_turn();
      if (memory_.has_progressed) {
        idle_rounds_ = 0;
        since_progress_ = 0;
        retire_blocks();
      }
      if (!has_run) ++idle_rounds_;
      if (idle_rounds_ > kMostIdleRounds) throw Fault{"deadlock", waiting_pc()};
      if (since_progress_ > kMostWithoutProgress) throw Fault{"endless loop", waiting_pc()};
      if (memory_.has_progressed || !has_run) wake_all();
      memory_.has_progressed = false;
    }
  }

 private:
  static constexpr int kMostIdleRounds = 500;                  // in which every warp spins or waits
  static constexpr int64_t kMostWithoutProgress = 50'000'000;  // instructions
  static constexpr int kLongTurn = 100'000, kRandomTurn = 300;

  size_t choose(size_t count, Choice choice) {
    if (choice == Choice::kRandom) return random_() % count;
    return choice == Choice::kFirst ? 0 : count - 1;
  }

  void start_block() {
    const auto chosen = unstarted_.begin() + choose(unstarted_.size(), schedule_.start);
    Block& block = *resident_.emplace_back(std::make_unique<Block>());
    block.index = *chosen;
    unstarted_.erase(chosen);
    block.shared.assign(launch_.shared_bytes, 0xff);
    block.cells.resize(launch_.shared_bytes / launch_.shared_item_bytes + 1);
    block.warps.resize((launch_.threads + kLanes - 1) / kLanes);
    block.acquired.resize(block.warps.size() * kLanes);
    if (!spare_registers_.empty()) {  // new memory for each block would take most of the time
      block.registers = std::move(spare_registers_.back());
      spare_registers_.pop_back();
    }
    block.registers.resize(block.warps.size() * launch_.registers * kLanes);
    for (size_t n = 0; n < block.warps.size(); ++n) start_warp(block, int(n));
  }

  void start_warp(Block& block, int index) const {
    Warp& warp = block.warps[index];
    warp.index = index;
    warp.live = Mask(zero_extend(kAllLanes, launch_.threads - index * kLanes));
    warp.registers = &block.registers[size_t(index) * launch_.registers * kLanes];
    warp.undefined.assign(launch_.registers, kAllLanes);
    std::fill_n(warp.undefined.begin(), int(Special::kCount), 0);
    for (int lane = 0; lane < kLanes; ++lane) {
      warp.values(int(Special::kThread))[lane] = index * kLanes + lane;
      warp.values(int(Special::kBlock))[lane] = block.index;
      warp.values(int(Special::kLane))[lane] = lane;
      warp.values(int(Special::kThreads))[lane] = launch_.threads;
    }
  }

  static std::vector<Warp*> runnable_warps(Block& block) {
    std::vector<Warp*> warps;
    for (Warp& warp : block.warps) {
      if (warp.can_run()) warps.push_back(&warp);
    }
    return warps;
  }

  // False if no warp can run.
  bool give_turn() {
    std::vector<Block*> blocks;
    for (const auto& block : resident_) {
      if (std::ranges::any_of(block->warps, &Warp::can_run)) blocks.push_back(block.get());
    }
    if (blocks.empty()) return false;
    Block& block = *blocks[choose(blocks.size(), schedule_.block)];
    const std::vector<Warp*> warps = runnable_warps(block);
    Warp& warp = *warps[choose(warps.size(), schedule_.warp)];
    const int limit = schedule_.warp == Choice::kRandom ? 1 + random_() % kRandomTurn : kLongTurn;
    since_progress_ += Turn(launch_, memory_, block, warp).run(limit);
    return true;
  }

  void wake_all() {
    for (const auto& block : resident_) {
      for (Warp& warp : block->warps) warp.is_asleep = false;
    }
  }

  void retire_blocks() {
    std::erase_if(resident_, [&](const auto& block) {
      if (std::ranges::any_of(block->warps, &Warp::live)) return false;
      spare_registers_.push_back(std::move(block->registers));
      return true;
    });
  }

  int waiting_pc() const {
    const Warp& warp = *std::ranges::find_if(resident_.front()->warps, &Warp::live);
    return warp.pc[first_lane(warp.live)];
  }

  const Launch& launch_;
  const Schedule& schedule_;
  Memory& memory_;
  std::mt19937 random_;
  std::deque<int> unstarted_;
  std::vector<std::unique_ptr<Block>> resident_;
  std::vector<std::vector<uint64_t>> spare_registers_;
  int idle_rounds_ = 0;
  int64_t since_progress_ = 0;
};

}  // namespace
}  // namespace ptx

// Returns a line for each finding: what|pc|the other's pc or -1|count. It lasts until the next
// call.
extern "C" const char* simulate(const ptx::Launch* launch) {
  ptx::Memory memory(*launch);
  try {
    ptx::Grid(*launch, memory).run();
  } catch (const ptx::Fault& fault) {
    fesetround(FE_TONEAREST);
    memory.report(fault.what, fault.pc);
  }
  thread_local std::string text;
  text.clear();
  for (const auto& [finding, count] : memory.findings) {
    const auto& [what, pc, other_pc] = finding;
    text += what + "|" + std::to_string(pc) + "|" + std::to_string(other_pc) + "|";
    text += std::to_string(count) + "\n";
  }
  return text.c_str();
}
