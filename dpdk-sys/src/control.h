/* The parts of a port's control that need DPDK's macros, unions or names that change by release. */
#pragma once

#include "shim.h"

#include <rte_memory.h>
#include <rte_timer.h>

EXPORT(ETH_RX_OFFLOAD_VLAN_FILTER);
EXPORT(ETH_DEV_INTR_LSC);
EXPORT(ETH_DEV_INTR_RMV);
EXPORT(ETH_DEV_REPRESENTOR);

/* The name of the device that a port belongs to, such as its PCI address. */
const char *hs_device_name(const struct rte_eth_dev_info *info);

/* Leaves every frame to the kernel that shares the device, but for those that a rule claims. */
int hs_flow_isolate(uint16_t port);

struct hs_flow_rule {
	uint8_t mac[6];
	/* Zero for none. */
	uint16_t vlan;
	bool is_v4;
	uint8_t address[16], mask[16];
	/* With more than one, RSS with `key` chooses among them. */
	uint16_t queues;
	const uint8_t *key;
	uint32_t key_len;
};

/* Claims the packets that are sent to a prefix, until the port stops. */
int hs_flow_claim(uint16_t port, const struct hs_flow_rule *rule);

/* Copies each chain into its first buffer, if that has the room. */
void hs_gather(struct rte_mbuf **mbufs, uint16_t count);

/* Makes the driver look at its completions, and so free the buffers of frames that have left. */
void hs_poll_completions(uint16_t port, uint16_t queue);

/* What a frame asks of the device. */
struct hs_requests {
	uint64_t flags;
	uint16_t l2_len, l3_len, l4_len, mss;
};
struct hs_requests hs_requests_of(const struct rte_mbuf *mbuf);
void hs_add_flags(struct rte_mbuf *mbuf, uint64_t flags);

/* Runs the timers that are due, whichever thread set them. */
void hs_run_timers(void);

/* Calls `visit` for each page of DPDK's memory. */
void hs_walk_pages(void (*visit)(const void *start, size_t len));

/* Returns the new bond's port. */
int hs_bond_create(const char *name, bool lacp, int socket, const uint8_t mac[6]);
int hs_bond_add(uint16_t bond, uint16_t member);
int hs_bond_remove(uint16_t bond, uint16_t member);

/* Whether the bond now sends through this member. */
bool hs_bond_uses(uint16_t bond, uint16_t member);
