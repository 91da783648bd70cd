// Replays a call to kanops._C.
#include <algorithm>
#include <string>

#include "../../csrc/cpu/route.h"
#include "../../csrc/cpu/targets.h"
#include "replay.h"

int main(int, char** argv) {
  const Replay call;
  const auto& a = call.arguments;
  if (std::string(argv[1]) == "layer") {
    kanops::run_layer(kanops::usable_targets().back(), a[1], a[2], call.packed_call(3),
                      {int(a.end()[-2]), int(a.back())});
  } else if (std::string(argv[1]) == "look_up") {
    kanops::PackedTables tables;
    std::copy_n(a.begin() + 3, tables.size(), tables.begin());
    kanops::run_tables(kanops::usable_targets().back(), a[1], tables, {}, nullptr, a[2]);
  } else {
    kanops::run_route(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8]);
  }
}
