#include "shim.h"

#include <stdio.h>

#include <rte_cycles.h>
#include <rte_log.h>
#include <rte_mbuf_pool_ops.h>

int hs_errno(void)
{
	return rte_errno;
}

uint64_t hs_ticks(void)
{
	return rte_rdtsc();
}

int hs_eal_init(int argc, char **argv, hs_log_writer writer)
{
	FILE *out = stdout, *err = stderr;
	FILE *log = writer ? fopencookie(NULL, "w", (cookie_io_functions_t){.write = writer}) : NULL;

	if (log) {
		setvbuf(log, NULL, _IOLBF, 0);
		rte_openlog_stream(log);
		/* The EAL prints its usage and its fatal errors past its own log. */
		stdout = stderr = log;
	}
	int result = rte_eal_init(argc, argv);
	stdout = out;
	stderr = err;
	return result;
}

struct rte_mempool *hs_pool_create(const char *name, unsigned count, unsigned cache,
				   uint16_t room, int socket, bool dma)
{
	struct rte_pktmbuf_pool_private layout = {.mbuf_data_room_size = room};
	struct rte_mempool *pool =
		rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + room, cache,
					 sizeof(layout), socket, dma ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (!pool)
		return NULL;

	int result = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (result == 0) {
		rte_pktmbuf_pool_init(pool, &layout);
		result = rte_mempool_populate_default(pool);
	}
	if (result < 0) {
		rte_mempool_free(pool);
		rte_errno = -result;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

int hs_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

uint16_t hs_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	uint16_t received = rte_eth_rx_burst(port, queue, mbufs, count);

	for (uint16_t i = 0; i < received; i++)
		rte_prefetch0(rte_pktmbuf_mtod(mbufs[i], void *));
	return received;
}

uint16_t hs_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_prepare(port, queue, mbufs, count);
}

uint16_t hs_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

bool hs_link_is_up(uint16_t port)
{
	struct rte_eth_link link;

	return rte_eth_link_get_nowait(port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

struct region_walk {
	hs_region_visitor visit;
	void *arg;
};

static int visit_region(const struct rte_memseg_list *list, void *arg)
{
	struct region_walk *walk = arg;

	if (!list->external)
		walk->visit(walk->arg, (uintptr_t)list->base_va, list->len, list->page_sz);
	return 0;
}

void hs_walk_regions(hs_region_visitor visit, void *arg)
{
	rte_memseg_list_walk(visit_region, &(struct region_walk){visit, arg});
}

size_t hs_dma_run(const void *data, uint64_t *iova)
{
	const struct rte_memseg_list *list = rte_mem_virt2memseg_list(data);
	const struct rte_memseg *page = list && !list->external ? rte_mem_virt2memseg(data, list) : NULL;

	if (!page || page->iova == RTE_BAD_IOVA)
		return 0;
	size_t offset = RTE_PTR_DIFF(data, page->addr);
	*iova = page->iova + offset;
	return page->len - offset;
}

void hs_attach(struct rte_mbuf *mbuf, const void *data, uint64_t iova, uint16_t len,
	       void *scratch, void (*release)(void *data, void *owner), void *owner)
{
	struct rte_mbuf_ext_shared_info *shared = scratch;

	shared->free_cb = release;
	shared->fcb_opaque = owner;
	rte_mbuf_ext_refcnt_set(shared, 1);
	rte_pktmbuf_attach_extbuf(mbuf, (void *)(uintptr_t)data, iova, len, shared);
	mbuf->data_len = len;
}
