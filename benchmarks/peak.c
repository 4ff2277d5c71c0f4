// Loops that keep an x86 core's multipliers busy, and touch no memory.
//
// Each takes a number of rounds. A round adds to twelve sums, which do not wait for one another.
#define TWELVE(step) \
  step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7) step(8) step(9) step(10) step(11)

#define LOOP(name, step)                                               \
  void name(long long rounds) {                                        \
    __asm__ volatile("vzeroall");                                      \
    while (rounds-- > 0) __asm__ volatile(TWELVE(step) : : : "memory"); \
    __asm__ volatile("vzeroupper");                                    \
  }

#define FUSED(instruction, kind, sum) instruction " %%" kind "14, %%" kind "15, %%" kind #sum "\n"
#define PAIR(kind, sum) FUSED("vpmaddwd", kind, 13) "vpaddd %%" kind "13, %%" kind #sum ", %%" kind #sum "\n"

#define FLOAT32_AVX2(sum) FUSED("vfmadd231ps", "ymm", sum)
#define FLOAT32_AVX512(sum) FUSED("vfmadd231ps", "zmm", sum)
#define INT16_AVX2(sum) PAIR("ymm", sum)
#define INT16_AVX512(sum) PAIR("zmm", sum)
#define INT16_AVX512_VNNI(sum) FUSED("vpdpwssd", "zmm", sum)
#define INT16_AVX_VNNI(sum) FUSED("%{vex%} vpdpwssd", "ymm", sum)

LOOP(float32_avx2, FLOAT32_AVX2)
LOOP(float32_avx512, FLOAT32_AVX512)
LOOP(int16_avx2, INT16_AVX2)
LOOP(int16_avx512, INT16_AVX512)
LOOP(int16_avx512_vnni, INT16_AVX512_VNNI)
#ifdef HAS_AVX_VNNI
LOOP(int16_avx_vnni, INT16_AVX_VNNI)
#endif
