"""Operations on whole meshes: gathering, labels, curved geometry and transfer."""
