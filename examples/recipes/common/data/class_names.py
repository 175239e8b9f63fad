"""The classes of the CIFAR data sets (Krizhevsky, Nair and Hinton), in the order of their labels."""

from .splits import Split

CLASS_NAMES = {
    "cifar10": "airplane automobile bird cat deer dog frog horse ship truck",
    "cifar100": """
        apple aquarium_fish baby bear beaver bed bee beetle bicycle bottle bowl boy bridge bus butterfly camel can
        castle caterpillar cattle chair chimpanzee clock cloud cockroach couch crab crocodile cup dinosaur dolphin
        elephant flatfish forest fox girl hamster house kangaroo keyboard lamp lawn_mower leopard lion lizard lobster
        man maple_tree motorcycle mountain mouse mushroom oak_tree orange orchid otter palm_tree pear pickup_truck
        pine_tree plain plate poppy porcupine possum rabbit raccoon ray road rocket rose sea seal shark shrew skunk
        skyscraper snail snake spider squirrel streetcar sunflower sweet_pepper table tank telephone television tiger
        tractor train trout tulip turtle wardrobe whale willow_tree wolf woman worm
    """,
}


def class_names(name: str, train: Split) -> list[str] | None:
    """A folder's own names; those of the named set if the data has its shape; and else none, rather than wrong ones."""
    if train.classes:
        return list(train.classes)
    names = CLASS_NAMES[name].split()
    return names if train.pixels.shape[1:] == (3, 32, 32) and int(train.labels.max()) + 1 == len(names) else None
