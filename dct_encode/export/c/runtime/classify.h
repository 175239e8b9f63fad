/* The names of the classes, in UTF-8. */
extern const char *const net_class_names[NET_CLASSES];

/* The index of the largest output. With one sigmoid output, it is 1 where that is above one half, and else 0. */
int net_classify(const input_type *input);
