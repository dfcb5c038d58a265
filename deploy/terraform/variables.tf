variable "primary_name" {
  description = "The name that the backlog queues start with: FactoryOptions.Name, or else the first label of the primary's host, in lower case."
  type        = string

  validation {
    condition     = can(regex("^[A-Za-z0-9][A-Za-z0-9._/-]*$", var.primary_name)) && !strcontains(lower(var.primary_name), ".servicebus.")
    error_message = "primary_name is a name such as \"shop\". It is not a host, a resource ID or a connection string."
  }
}

variable "secondary" {
  description = "The secondary namespace. Pass an azurerm_servicebus_namespace resource or data source, or an object with these attributes."
  type = object({
    id                           = string
    sku                          = string
    premium_messaging_partitions = optional(number, 0)
  })

  validation {
    condition     = contains(["Basic", "Standard", "Premium"], var.secondary.sku)
    error_message = "secondary.sku is Basic, Standard or Premium."
  }
}

variable "backlog_queue_count" {
  description = "The largest BacklogQueueCount of any process."
  type        = number
  default     = 10

  validation {
    condition     = var.backlog_queue_count >= 1 && var.backlog_queue_count <= 1000 && floor(var.backlog_queue_count) == var.backlog_queue_count
    error_message = "backlog_queue_count is a whole number from 1 to 1000."
  }
}

# Principals and standbys are maps, since their keys must be known when Terraform plans, and IDs often are not.

variable "senders" {
  description = "The principal IDs of services that send, each under a label of your choice. They get Send on the secondary."
  type        = map(string)
  default     = {}
}

variable "ordered_senders" {
  description = "The same for services that set OrderedEntities. They get Send and Listen on the secondary."
  type        = map(string)
  default     = {}
}

variable "syphons" {
  description = "The same for services that run the syphon, whether or not they also send. They get Send and Listen on the secondary, and Send on the primary."
  type        = map(string)
  default     = {}
}

variable "primary" {
  description = "The primary namespace, for the syphons' role. Without it they get no role on the primary."
  type        = object({ id = string })
  default     = null
}

variable "receivers" {
  description = "The same for services that read standbys. They get Listen on those standbys, and no right to the backlog."
  type        = map(string)
  default     = {}

  validation {
    condition     = length(var.receivers) == 0 || length(var.standby_ids) > 0
    error_message = "receivers need standby_ids. A receiver that reads no standby needs no right on the secondary."
  }
}

variable "standby_ids" {
  description = "The resource IDs of the standby queues and topics that receivers read, each under a label of your choice."
  type        = map(string)
  default     = {}
}
