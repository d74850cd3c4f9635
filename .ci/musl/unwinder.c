// What gcc's unwinder, which was built for glibc, needs in order to work with musl.

#define _GNU_SOURCE
#include <link.h>
#include <pthread.h>
#include <stdint.h>

// The unwinder's own references to these are weak, so a static link would leave them null.
void *const used_by_the_unwinder[] = {pthread_once, pthread_mutex_lock, pthread_mutex_unlock};

// The start of glibc's `struct dl_find_object` on x86-64.
struct found {
    uint64_t flags;
    void *map_start, *map_end, *link_map, *eh_frame;
};

struct search {
    uintptr_t address;
    struct found *found;
};

static int look_in(struct dl_phdr_info *object, size_t size, void *data) {
    struct search *search = data;
    int holds_address = 0;
    search->found->eh_frame = 0;
    for (int i = 0; i < object->dlpi_phnum; i++) {
        const Elf64_Phdr *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && search->address - start < segment->p_memsz) holds_address = 1;
        if (segment->p_type == PT_GNU_EH_FRAME) search->found->eh_frame = (void *)start;
    }
    return holds_address;
}

// Finds the unwind tables for an address. musl has no such function, and the unwinder reads only
// `eh_frame` of its answer.
int _dl_find_object(void *address, struct found *found) {
    struct search search = {(uintptr_t)address, found};
    return dl_iterate_phdr(look_in, &search) ? 0 : -1;
}
