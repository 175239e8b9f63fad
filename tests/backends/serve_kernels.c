// Runs kernels for served_kernels.py, which has the format. Each buffer gets an allocation of exactly its size.

#define _POSIX_C_SOURCE 200112L
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { NAME_BYTES = 64, MAX_WORDS = 256 };

static void receive(void *to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) exit(0);
}

int main(int count, char **arguments) {
    void *library = dlopen(arguments[count - 1], RTLD_NOW);
    while (library) {
        char name[NAME_BYTES];
        int64_t job[MAX_WORDS], bytes[MAX_WORDS];
        void *buffers[MAX_WORDS];
        receive(name, sizeof name);
        receive(job, sizeof job);
        receive(bytes, sizeof bytes);
        for (int word = 0; word < MAX_WORDS; word++) {
            if (bytes[word] < 0) continue;
            if (posix_memalign(&buffers[word], 64, bytes[word])) return 1;
            receive(buffers[word], bytes[word]);
            job[word] = (intptr_t)buffers[word];
        }
        ((void (*)(int64_t *))dlsym(library, name))(job);
        fwrite(&job[1], sizeof job[1], 1, stdout);
        for (int word = 0; word < MAX_WORDS; word++) {
            if (bytes[word] < 0) continue;
            fwrite(buffers[word], 1, bytes[word], stdout);
            free(buffers[word]);
        }
        fflush(stdout);
    }
    fprintf(stderr, "%s\n", dlerror());
    return 1;
}
