# The queues that pairedns needs on the secondary namespace, as "pairedns provision" makes them.

locals {
  # Azure Resource Manager spells "/" in a name as "~".
  prefix = replace(var.primary_name, "/", "~")

  basic   = var.secondary.sku == "Basic"
  premium = var.secondary.sku == "Premium"

  # A partitioned Premium namespace takes only partitioned queues.
  partitioned = local.premium && var.secondary.premium_messaging_partitions > 1

  # Basic refuses both unlimited times, and dead-letters a message that has been parked for 14 days.
  unlimited = local.basic ? null : "P10675199DT2H48M5.4775807S"
}

resource "azurerm_servicebus_queue" "backlog" {
  count = var.backlog_queue_count

  name         = "${local.prefix}~x-servicebus-transfer~${count.index}"
  namespace_id = var.secondary.id

  auto_delete_on_idle                  = local.unlimited
  batched_operations_enabled           = true
  dead_lettering_on_message_expiration = true
  default_message_ttl                  = local.unlimited
  lock_duration                        = "PT1M"
  max_delivery_count                   = 2147483647
  max_message_size_in_kilobytes        = local.premium ? 102400 : null
  max_size_in_megabytes                = 5120
  partitioning_enabled                 = local.partitioned

  lifecycle {
    # A lower count or another name would delete queues, and the messages that are parked in them.
    prevent_destroy = true
  }
}

# The syphon that locks this queue's session does the work. Basic has no sessions, and so no lease.
resource "azurerm_servicebus_queue" "lease" {
  count = local.basic ? 0 : 1

  name         = "${local.prefix}~x-pairedns-lease"
  namespace_id = var.secondary.id

  auto_delete_on_idle   = local.unlimited
  default_message_ttl   = local.unlimited
  lock_duration         = "PT1M"
  max_size_in_megabytes = 1024
  partitioning_enabled  = local.partitioned
  requires_session      = true
}
