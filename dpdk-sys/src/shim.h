/* What bindgen cannot read from DPDK's headers: macros and inline functions. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_interrupts.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_mbuf_dyn.h>
#include <rte_version.h>

#define EXPORT(name) static const uint64_t HS_##name = RTE_##name
EXPORT(PKTMBUF_HEADROOM);
EXPORT(ETH_RX_OFFLOAD_IPV4_CKSUM);
EXPORT(ETH_RX_OFFLOAD_TCP_CKSUM);
EXPORT(ETH_TX_OFFLOAD_IPV4_CKSUM);
EXPORT(ETH_TX_OFFLOAD_TCP_CKSUM);
EXPORT(ETH_TX_OFFLOAD_TCP_TSO);
EXPORT(ETH_TX_OFFLOAD_MULTI_SEGS);
EXPORT(ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP);
EXPORT(ETH_RSS_NONFRAG_IPV4_TCP);
EXPORT(ETH_RSS_NONFRAG_IPV6_TCP);
EXPORT(ETH_MQ_RX_RSS);
EXPORT(INTR_HANDLE_EXT);
EXPORT(MAX_ETHPORTS);
EXPORT(MBUF_F_EXTERNAL);
EXPORT(MBUF_F_RX_L4_CKSUM_MASK);
EXPORT(MBUF_F_RX_IP_CKSUM_MASK);
EXPORT(MBUF_F_RX_IP_CKSUM_BAD);
EXPORT(MBUF_F_RX_L4_CKSUM_GOOD);
EXPORT(MBUF_F_TX_IPV4);
EXPORT(MBUF_F_TX_IPV6);
EXPORT(MBUF_F_TX_IP_CKSUM);
EXPORT(MBUF_F_TX_TCP_CKSUM);
EXPORT(MBUF_F_TX_TCP_SEG);
EXPORT(MBUF_L3_LEN_OFS);
EXPORT(MBUF_L4_LEN_OFS);
EXPORT(MBUF_TSO_SEGSZ_OFS);

/* Releases wrap these fields in different anonymous unions, so Rust reaches them by offset. */
#define FIELD(name, field, type)                                                  \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == sizeof(type), #field); \
	static const size_t HS_AT_##name = offsetof(struct rte_mbuf, field)
FIELD(BUF_ADDR, buf_addr, void *);
FIELD(BUF_LEN, buf_len, uint16_t);
FIELD(DATA_OFF, data_off, uint16_t);
FIELD(DATA_LEN, data_len, uint16_t);
FIELD(PKT_LEN, pkt_len, uint32_t);
FIELD(NB_SEGS, nb_segs, uint16_t);
FIELD(NEXT, next, void *);
FIELD(OL_FLAGS, ol_flags, uint64_t);
FIELD(TX_OFFLOAD, tx_offload, uint64_t);

typedef ssize_t (*hs_log_writer)(void *cookie, const char *text, size_t len);

int hs_errno(void);
uint64_t hs_ticks(void);

/* rte_eal_init. With a writer, all that DPDK prints goes there, now and later. */
int hs_eal_init(int argc, char **argv, hs_log_writer writer);

/* With `dma` false a buffer may cross pages, which packs them into less cache. */
struct rte_mempool *hs_pool_create(const char *name, unsigned count, unsigned cache,
				   uint16_t room, int socket, bool dma);
int hs_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);

uint16_t hs_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t hs_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t hs_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
bool hs_link_is_up(uint16_t port);

/* Calls `visit` for each run of addresses that DPDK has reserved for its pages. */
typedef void (*hs_region_visitor)(void *arg, size_t start, size_t len, size_t page);
void hs_walk_regions(hs_region_visitor visit, void *arg);

/* How many bytes from `data` on a device can read at `*iova`; zero outside DPDK's memory. */
size_t hs_dma_run(const void *data, uint64_t *iova);

/* Points `mbuf` at `data`. When it is freed, `release(data, owner)` runs. `scratch` holds DPDK's
 * record of this, HS_ATTACH_SCRATCH bytes, until then. */
static const size_t HS_ATTACH_SCRATCH = sizeof(struct rte_mbuf_ext_shared_info);
void hs_attach(struct rte_mbuf *mbuf, const void *data, uint64_t iova, uint16_t len,
	       void *scratch, void (*release)(void *data, void *owner), void *owner);
