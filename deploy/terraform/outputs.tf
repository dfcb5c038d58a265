output "backlog_queues" {
  description = "The backlog queues' names, as pairedns and the namespace spell them."
  value       = [for queue in azurerm_servicebus_queue.backlog : replace(queue.name, "~", "/")]
}

output "lease_queue" {
  description = "The lease queue's name, or null on the Basic tier."
  value       = one([for queue in azurerm_servicebus_queue.lease : replace(queue.name, "~", "/")])
}
