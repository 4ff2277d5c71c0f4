// Windows 10's bcryptprimitives.dll, as far as check-windows.sh needs it under wine 8.
#include <stddef.h>

__declspec(dllimport) unsigned char SystemFunction036(void* bytes, unsigned long count);

__declspec(dllexport) int ProcessPrng(void* bytes, size_t count) {
  return SystemFunction036(bytes, (unsigned long)count);
}
