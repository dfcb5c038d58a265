# The least built-in roles with which each kind of process works, when it sets SkipProvisioning.

locals {
  send   = "Azure Service Bus Data Sender"
  listen = "Azure Service Bus Data Receiver"

  # Azure refuses a second assignment of the same role, so a service in several lists needs one label in all of them.
  secondary_listeners = merge(var.ordered_senders, var.syphons)
  secondary_senders   = merge(var.senders, local.secondary_listeners)
}

resource "azurerm_role_assignment" "send_to_secondary" {
  for_each = local.secondary_senders

  principal_id         = each.value
  role_definition_name = local.send
  scope                = var.secondary.id
}

resource "azurerm_role_assignment" "listen_to_secondary" {
  for_each = local.secondary_listeners

  principal_id         = each.value
  role_definition_name = local.listen
  scope                = var.secondary.id
}

resource "azurerm_role_assignment" "send_to_primary" {
  for_each = var.primary == null ? {} : var.syphons

  principal_id         = each.value
  role_definition_name = local.send
  scope                = var.primary.id
}

resource "azurerm_role_assignment" "listen_to_standby" {
  for_each = {
    for pair in setproduct(keys(var.receivers), keys(var.standby_ids)) :
    join(" on ", pair) => { receiver = pair[0], standby = pair[1] }
  }

  principal_id         = var.receivers[each.value.receiver]
  role_definition_name = local.listen
  scope                = var.standby_ids[each.value.standby]
}
