#include "control.h"

#include <string.h>

#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_flow.h>
#include <rte_log.h>

#if RTE_VERSION < RTE_VERSION_NUM(23, 11, 0, 0)
#define rte_eth_bond_member_add rte_eth_bond_slave_add
#define rte_eth_bond_member_remove rte_eth_bond_slave_remove
#define rte_eth_bond_active_members_get rte_eth_bond_active_slaves_get
#define rte_eth_bond_8023ad_member_info rte_eth_bond_8023ad_slave_info
#endif

const char *hs_device_name(const struct rte_eth_dev_info *info)
{
	return info->device ? rte_dev_name(info->device) : "";
}

/* The flow API returns its reason, where the rest of DPDK logs it. */
static int flow_failure(const struct rte_flow_error *error)
{
	int code = rte_errno ? rte_errno : EINVAL;

	if (error->message)
		rte_log(RTE_LOG_ERR, RTE_LOGTYPE_USER1, "%s\n", error->message);
	return -code;
}

int hs_flow_isolate(uint16_t port)
{
	struct rte_flow_error error = {0};

	return rte_flow_isolate(port, 1, &error) == 0 ? 0 : flow_failure(&error);
}

int hs_flow_claim(uint16_t port, const struct hs_flow_rule *rule)
{
	struct rte_flow_item_eth eth = {0}, eth_mask = {0};
	struct rte_flow_item_vlan vlan = {0}, vlan_mask = {0};
	struct rte_flow_item_ipv4 v4 = {0}, v4_mask = {0};
	struct rte_flow_item_ipv6 v6 = {0}, v6_mask = {0};

	memcpy(&eth.hdr.dst_addr, rule->mac, 6);
	memset(&eth_mask.hdr.dst_addr, 0xff, 6);
	vlan.hdr.vlan_tci = rte_cpu_to_be_16(rule->vlan);
	vlan_mask.hdr.vlan_tci = rte_cpu_to_be_16(0xfff);
	memcpy(&v4.hdr.dst_addr, rule->address, 4);
	memcpy(&v4_mask.hdr.dst_addr, rule->mask, 4);
	memcpy(&v6.hdr.dst_addr, rule->address, 16);
	memcpy(&v6_mask.hdr.dst_addr, rule->mask, 16);

	struct rte_flow_item pattern[4] = {0}, *item = pattern;
	*item++ = (struct rte_flow_item){RTE_FLOW_ITEM_TYPE_ETH, &eth, NULL, &eth_mask};
	if (rule->vlan)
		*item++ = (struct rte_flow_item){RTE_FLOW_ITEM_TYPE_VLAN, &vlan, NULL, &vlan_mask};
	*item++ = rule->is_v4 ? (struct rte_flow_item){RTE_FLOW_ITEM_TYPE_IPV4, &v4, NULL, &v4_mask}
			      : (struct rte_flow_item){RTE_FLOW_ITEM_TYPE_IPV6, &v6, NULL, &v6_mask};
	item->type = RTE_FLOW_ITEM_TYPE_END;

	uint16_t queues[RTE_MAX_QUEUES_PER_PORT];
	if (rule->queues > RTE_DIM(queues))
		return -EINVAL;
	for (uint16_t i = 0; i < rule->queues; i++)
		queues[i] = i;
	struct rte_flow_action_queue first = {.index = 0};
	struct rte_flow_action_rss rss = {
		.types = rule->is_v4 ? RTE_ETH_RSS_NONFRAG_IPV4_TCP : RTE_ETH_RSS_NONFRAG_IPV6_TCP,
		.key = rule->key,
		.key_len = rule->key_len,
		.queue = queues,
		.queue_num = rule->queues,
	};
	struct rte_flow_action actions[] = {
		rule->queues > 1 ? (struct rte_flow_action){RTE_FLOW_ACTION_TYPE_RSS, &rss}
				 : (struct rte_flow_action){RTE_FLOW_ACTION_TYPE_QUEUE, &first},
		{RTE_FLOW_ACTION_TYPE_END, NULL},
	};

	struct rte_flow_attr attr = {.ingress = 1};
	struct rte_flow_error error = {0};
	return rte_flow_create(port, &attr, pattern, actions, &error) ? 0 : flow_failure(&error);
}

void hs_gather(struct rte_mbuf **mbufs, uint16_t count)
{
	/* A frame that is too long stays a chain, and the stack drops its start as malformed. */
	for (uint16_t i = 0; i < count; i++)
		rte_pktmbuf_linearize(mbufs[i]);
}

void hs_poll_completions(uint16_t port, uint16_t queue)
{
	rte_eth_tx_descriptor_status(port, queue, 0);
}

struct hs_requests hs_requests_of(const struct rte_mbuf *mbuf)
{
	return (struct hs_requests){mbuf->ol_flags, mbuf->l2_len, mbuf->l3_len, mbuf->l4_len,
				    mbuf->tso_segsz};
}

void hs_add_flags(struct rte_mbuf *mbuf, uint64_t flags)
{
	mbuf->ol_flags |= flags;
}

static void fire(struct rte_timer *timer)
{
	timer->f(timer, timer->arg);
}

void hs_run_timers(void)
{
	/* A driver's timer belongs to the thread that started the port, which may have ended. */
	unsigned lcores[RTE_MAX_LCORE];
	bool is_guest = rte_lcore_id() == LCORE_ID_ANY;

	if (is_guest && rte_thread_register() != 0)
		return;
	for (unsigned i = 0; i < RTE_MAX_LCORE; i++)
		lcores[i] = i;
	/* Drivers use the first set of timers. Until one has made it, this does nothing. */
	rte_timer_alt_manage(0, lcores, RTE_MAX_LCORE, fire);
	if (is_guest)
		rte_thread_unregister();
}

static int visit_page(const struct rte_memseg_list *list, const struct rte_memseg *page, void *arg)
{
	void (**visit)(const void *, size_t) = arg;

	if (!list->external)
		(*visit)(page->addr, page->len);
	return 0;
}

void hs_walk_pages(void (*visit)(const void *start, size_t len))
{
	rte_memseg_walk(visit_page, &visit);
}

int hs_bond_create(const char *name, bool lacp, int socket, const uint8_t mac[6])
{
	struct rte_ether_addr address;
	int mode = lacp ? BONDING_MODE_8023AD : BONDING_MODE_ACTIVE_BACKUP;
	int bond = rte_eth_bond_create(name, mode, socket < 0 ? 0 : socket);

	if (bond < 0)
		return bond;
	/* Both calls fail only for a port that is no bond. */
	memcpy(&address, mac, sizeof(address));
	rte_eth_bond_mac_address_set(bond, &address);
	rte_eth_bond_xmit_policy_set(bond, BALANCE_XMIT_POLICY_LAYER34);
	return bond;
}

int hs_bond_add(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_add(bond, member);
}

int hs_bond_remove(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_remove(bond, member);
}

bool hs_bond_uses(uint16_t bond, uint16_t member)
{
	uint16_t active[RTE_MAX_ETHPORTS];
	int count = rte_eth_bond_active_members_get(bond, active, RTE_DIM(active));
	struct rte_eth_bond_8023ad_member_info info;

	while (count > 0 && active[count - 1] != member)
		count--;
	if (count <= 0)
		return false;
	if (rte_eth_bond_mode_get(bond) != BONDING_MODE_8023AD)
		return rte_eth_bond_primary_get(bond) == member;
	return rte_eth_bond_8023ad_member_info(bond, member, &info) == 0 &&
	       info.actor_state & STATE_DISTRIBUTING;
}
